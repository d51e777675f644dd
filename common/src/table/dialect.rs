//! Finds how a file separates its cells, and which of its rows are the table.

use std::collections::HashSet;

use super::Row;
use super::numbers::looks_numeric;

/// The line, and what is wrong there.
pub(super) type Fault = (usize, String);

/// The lines that a separator is judged on.
const SAMPLE_LINES: usize = 300;

#[derive(Clone, Copy)]
enum Separator {
    Mark(u8),
    /// A run of at least so many spaces; a tab always separates.
    Spaces(usize),
}

const SEPARATORS: [Separator; 6] = [
    Separator::Mark(b','),
    Separator::Mark(b';'),
    Separator::Mark(b'\t'),
    Separator::Mark(b'|'),
    Separator::Spaces(1),
    Separator::Spaces(2),
];

/// Splits `text` with the separator that finds most of the `known` names, and then the most numbers
/// in rows that fit the header.
pub(super) fn read(text: &str, known: &HashSet<String>) -> Result<Vec<Row>, Fault> {
    if let Some(zero) = text.find('\0') {
        return Err((
            text[..zero].matches('\n').count() + 1,
            "this is not a text file; save it as CSV or xlsx".to_owned(),
        ));
    }
    let sample = &text[..text.match_indices('\n').nth(SAMPLE_LINES).map_or(text.len(), |(end, _)| end)];
    let merit = |separator: &Separator| {
        let rows = split(sample, *separator, known);
        let names = rows.iter().map(|row| names_in(row, known)).max().unwrap_or(0);
        let numbers =
            |rows: &[Row]| rows.iter().flat_map(Row::cells).filter(|cell| looks_numeric(cell)).count();
        (names, numbers(&rows) > 0, arrange(rows, known).ok().map(|(_, body)| numbers(&body)))
    };
    let best = SEPARATORS.into_iter().rev().max_by_key(merit).unwrap_or(SEPARATORS[0]);
    Ok(split(text, best, known))
}

/// The rows that are neither empty nor comments.
fn split(text: &str, separator: Separator, known: &HashSet<String>) -> Vec<Row> {
    let (mut rows, mut lines, mut has_header) = (Vec::new(), text.split('\n').zip(1..), false);
    let mut parser = csv_core::ReaderBuilder::new()
        .delimiter(if let Separator::Mark(mark) = separator { mark } else { b' ' })
        .build();
    while let Some((line, number)) = lines.next() {
        let start = line.trim_start();
        let comment = start
            .strip_prefix("//")
            .or(start.strip_prefix(['#', '%']))
            .filter(|_| !is_spreadsheet_error(start));
        let row = match separator {
            Separator::Spaces(least) => Row::new(number, spaced(comment.unwrap_or(line), least)),
            // A quote in a comment must not swallow the lines after it.
            Separator::Mark(_) => match comment {
                Some(comment) => delimited(&mut parser, number, comment, std::iter::empty()),
                None => delimited(&mut parser, number, line, lines.by_ref().map(|(line, _)| line)),
            },
        };
        // NumPy and gnuplot put the header in a comment.
        let names = if has_header { 0 } else { names_in(&row, known) };
        has_header |= names > 0 && comment.is_none();
        if row.width() > 0 && (comment.is_none() || 2 * names >= row.width()) {
            rows.push(row);
        }
    }
    rows
}

/// They start as a comment does, but stand where a value should.
pub(super) fn is_spreadsheet_error(text: &str) -> bool {
    let word = text.split([',', ';', '\t', '|', ' ']).next().unwrap_or("");
    let shouted = word.len() > 2 && !word.contains(char::is_lowercase) && word.ends_with(['!', '?']);
    word.starts_with('#')
        && (shouted
            || matches!(word, "#N/A" | "#NV")
            || word.len() > 3
                && word.len() < text.len()
                && word.bytes().all(|byte| byte == b'#')
                && !text[word.len()..].starts_with(' '))
}

/// One record, which takes in `more` lines while a quote is open.
fn delimited<'a>(
    parser: &mut csv_core::Reader,
    number: usize,
    first: &'a str,
    more: impl Iterator<Item = &'a str>,
) -> Row {
    let (mut bytes, mut ends, mut written, mut cells) = (Vec::new(), Vec::new(), 0, 0);
    parser.reset();
    let pieces =
        std::iter::once(first).chain(more).flat_map(|line| [line, "\n"]).filter(|piece| !piece.is_empty());
    for piece in pieces.chain([""]).take(if first.is_empty() { 0 } else { usize::MAX }) {
        bytes.resize(written + piece.len() + 1, 0);
        ends.resize(cells + piece.len() + 1, 0);
        let (state, _, more_bytes, more_cells) =
            parser.read_record(piece.as_bytes(), &mut bytes[written..], &mut ends[cells..]);
        (written, cells) = (written + more_bytes, cells + more_cells);
        if state != csv_core::ReadRecordResult::InputEmpty {
            break;
        }
    }
    let starts = std::iter::once(0).chain(ends.iter().copied());
    let cell = |(start, end): (usize, &usize)| std::str::from_utf8(&bytes[start..*end]).unwrap_or("");
    // After a space, quotes are no longer the parser's, but people mean them so.
    let unquoted =
        |cell| str::trim(cell).strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(cell);
    Row::new(number, starts.zip(&ends[..cells]).map(cell).map(unquoted))
}

fn spaced(line: &str, least: usize) -> Vec<&str> {
    let (mut cells, mut rest) = (Vec::new(), line.trim());
    while !rest.is_empty() {
        let quoted = rest.strip_prefix('"').and_then(|inside| inside.split_once('"'));
        let gap = |(index, character): &(usize, char)| {
            *character == '\t'
                || rest[*index..].bytes().take(least).filter(|byte| *byte == b' ').count() == least
        };
        let cell;
        (cell, rest) = quoted.unwrap_or_else(|| {
            rest.split_at(rest.char_indices().find(gap).map_or(rest.len(), |(index, _)| index))
        });
        cells.push(cell);
        rest = rest.trim_start();
    }
    cells
}

pub(super) fn names_in(row: &Row, known: &HashSet<String>) -> usize {
    row.cells().map(str::to_uppercase).filter(|cell| known.contains(cell)).collect::<HashSet<String>>().len()
}

/// The header, and the rows under it.
pub(super) fn arrange(mut rows: Vec<Row>, known: &HashSet<String>) -> Result<(Row, Vec<Row>), Fault> {
    // Without a known name, titles are the rows that are narrower than those below them.
    let leading = &rows[..rows.len().min(SAMPLE_LINES)];
    let usual_width = leading.last().map_or(0, Row::width);
    let merit = |row: &Row| (names_in(row, known), row.width() >= usual_width.min(2));
    let header = (0..leading.len())
        .rev()
        .max_by_key(|&row| merit(&leading[row]))
        .ok_or((1, "the file is empty".to_owned()))?;
    let mut body = rows.split_off(header + 1);
    let mut header = rows.swap_remove(header);
    // Joined files repeat the header, and printed ones draw a rule under it.
    let is_rule = |row: &Row| {
        row.text.contains("--")
            && row.text.chars().all(|character| matches!(character, '-' | '+' | ':' | ' '))
    };
    body.retain(|row| !is_rule(row) && (names_in(&header, known) == 0 || !row.cells().eq(header.cells())));

    // R's write.table, and pandas' to_string, put no name over the row numbers.
    let number = |row: &Row| row.cell(0).parse::<usize>().ok();
    let counts = body.windows(2).all(|pair| number(&pair[0]) < number(&pair[1]))
        && body.first().and_then(number).is_some_and(|first| first <= 1);
    let named = body.iter().all(|row| known.contains(&row.cell(0).to_uppercase())) && !body.is_empty();
    if (counts && header.ends.len() > 1 || named)
        && body.iter().all(|row| row.ends.len() == header.ends.len() + 1 && row.width() > header.width())
    {
        header = Row::new(header.line, [""].into_iter().chain(header.cells()));
    }

    let width = header.width();
    match body.iter().find(|row| row.ends.len() < width || row.width() > header.ends.len()) {
        Some(row) if row.ends.len() < width => Err((
            row.line,
            format!(
                "this row has {} cells, but the header on line {} has {width}; leave a missing value empty or write NA, and start a note with #",
                row.ends.len(),
                header.line
            ),
        )),
        Some(row) => Err((
            row.line,
            format!(
                "this row has {} cells, but the header on line {} has {width}; is there a decimal comma without quotes?",
                row.width(),
                header.line
            ),
        )),
        None => Ok((header, body)),
    }
}
