//! Tables in xlsx workbooks.

use std::collections::{BTreeMap, HashSet};
use std::io::Cursor;

use calamine::{DataRef, Reader, Xlsx, XlsxError};

use super::Row;
use super::dialect::{Fault, is_spreadsheet_error, names_in};

/// A small file can unpack to a vast sheet.
const MOST_CELLS: usize = 20_000_000;

pub(super) fn is_workbook(bytes: &[u8]) -> bool {
    bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0")
}

/// The rows of the one sheet that has most of the `known` names.
pub(super) fn read(bytes: &[u8], known: &HashSet<String>) -> Result<Vec<Row>, Fault> {
    let unreadable = |error: XlsxError| {
        (1, format!("this cannot be read as an xlsx workbook ({error}); save it as xlsx or CSV"))
    };
    let mut workbook = Xlsx::new(Cursor::new(bytes)).map_err(unreadable)?;
    let mut sheets = Vec::new();
    for name in workbook.sheet_names() {
        let rows = match rows_of(&mut workbook, &name) {
            Err(XlsxError::NotAWorksheet(_)) => continue,
            rows => rows.map_err(unreadable)?,
        };
        let merit = rows.iter().take(300).map(|row| names_in(row, known)).max();
        sheets.extend(merit.map(|merit| (merit, name, rows)));
    }
    sheets.sort_by_key(|(merit, ..)| std::cmp::Reverse(*merit));
    match &sheets[..] {
        [(best, first, _), (next, second, _), ..] if best == next => Err((
            1,
            format!("the sheets `{first}` and `{second}` could both be the table; keep only one in the file"),
        )),
        _ => Ok(sheets.into_iter().next().map(|(.., rows)| rows).unwrap_or_default()),
    }
}

fn rows_of(workbook: &mut Xlsx<Cursor<&[u8]>>, sheet: &str) -> Result<Vec<Row>, XlsxError> {
    let (mut reader, mut lines) =
        (workbook.worksheet_cells_reader(sheet)?, BTreeMap::<usize, Vec<(usize, String)>>::new());
    let (mut first, mut width) = (usize::MAX, 0);
    while let Some(cell) = reader.next_cell()? {
        let text = match cell.get_value() {
            DataRef::Empty => continue,
            // An exponent keeps the point from ever being taken for a mark between thousands.
            DataRef::Float(value) if value.fract() != 0.0 => format!("{value:e}"),
            DataRef::DateTime(_) | DataRef::DateTimeIso(_) | DataRef::DurationIso(_) => "a date".to_owned(),
            other => calamine::Data::from(other.clone()).to_string(),
        };
        let (line, column) = (cell.get_position().0 as usize + 1, cell.get_position().1 as usize);
        (first, width) = (first.min(column), width.max(column + 1));
        lines.entry(line).or_default().push((column, text));
        if lines.len() * width > MOST_CELLS {
            return Err(XlsxError::Unexpected("the sheet has over 20 million cells"));
        }
    }
    let row = |(line, filled): (&usize, &Vec<(usize, String)>)| {
        let mut cells = vec![""; width - first];
        filled.iter().for_each(|(column, text)| cells[column - first] = text);
        Row::new(*line, cells)
    };
    let is_comment = |row: &Row| row.cell(0).starts_with('#') && !is_spreadsheet_error(row.cell(0));
    Ok(lines.iter().map(row).filter(|row| row.width() > 0 && !is_comment(row)).collect())
}
