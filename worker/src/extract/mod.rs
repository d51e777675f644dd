//! Takes outputs from the text that a program left. Where that could mean two things, the run fails.

pub(crate) mod dakota;
pub(crate) mod json;
mod numbers;

use calibrant_common::simulator::{Format, Pick, Rule, pattern};
use calibrant_common::table::Table;

use self::numbers::{scan, scan_fixed};
use crate::Outputs;

/// The outputs that `rule` finds in `text`, which is called `place` in errors. `wanted` are the
/// study's outputs: text that is no number is an error only for them.
pub fn extract(rule: &Rule, place: &str, text: &str, wanted: &[String]) -> Result<Outputs, String> {
    let within = |cause: String| format!("{place}: {cause}");
    match rule {
        Rule::All(format) => everything(*format, place, text, wanted),
        Rule::Key { output, format, key } => {
            let renamed = |(name, value): (String, f64)| {
                let rest = name
                    .strip_prefix(key.as_str())
                    .filter(|rest| rest.is_empty() || rest.starts_with(['[', '.']))?;
                Some((format!("{output}{rest}"), value))
            };
            Ok(everything(*format, place, text, std::slice::from_ref(key))?
                .into_iter()
                .filter_map(renamed)
                .collect())
        }
        Rule::Column { output, column, row } => {
            let table = Table::parse(place, text.as_bytes(), &[column]).map_err(|error| error.to_string())?;
            let values = column_values(&table, table.column(column).map_err(|error| error.to_string())?)?;
            Ok(named(output, pick(&values, *row).map_err(within)?, *row == Pick::All))
        }
        Rule::Pattern { output, regex, pick, width } => captured(output, regex, *pick, *width, text)
            .map_err(|cause| within(format!("`{output}`: {cause}"))),
        Rule::Dakota(functions) => dakota::results(text, functions).map_err(within),
    }
}

/// One value under `name`, or several under `name[0]`, `name[1]`, ….
fn named(name: &str, values: &[f64], as_array: bool) -> Outputs {
    match values {
        [value] if !as_array => Outputs::from([(name.to_owned(), *value)]),
        _ => values.iter().enumerate().map(|(index, value)| (format!("{name}[{index}]"), *value)).collect(),
    }
}

/// Nothing, if there are too few.
fn pick<T>(items: &[T], pick: Pick) -> Result<&[T], String> {
    let index = match pick {
        Pick::Only if items.len() > 1 => {
            return Err(format!("the pattern matches {} times; choose with `match`", items.len()));
        }
        Pick::Only | Pick::All => return Ok(items),
        Pick::Nth(nth @ 1..) => Some(nth as usize - 1),
        Pick::Nth(nth) => items.len().checked_sub(nth.unsigned_abs() as usize),
    };
    Ok(index.and_then(|index| items.get(index..=index)).unwrap_or_default())
}

fn quoted(text: &str) -> String {
    format!("`{}`", &text.trim()[..text.trim().floor_char_boundary(60)])
}

fn captured(
    output: &str,
    regex: &str,
    choice: Pick,
    width: Option<usize>,
    text: &str,
) -> Result<Outputs, String> {
    let regex = pattern(regex).map_err(|error| error.to_string())?;
    let groups = |found: regex::Captures| {
        found
            .iter()
            .skip(usize::from(found.len() > 1))
            .flatten()
            .map(|group| group.range())
            .collect::<Vec<_>>()
    };
    let matches: Vec<_> = regex.captures_iter(text).map(groups).collect();
    let mut values = Vec::new();
    for range in pick(&matches, choice)?.iter().flatten() {
        let (field, after) = (&text[range.clone()], &text.as_bytes()[range.end..]);
        // A pattern such as [\d.]+ stops before the exponent, and would give a wrong value in silence.
        let cut_short = matches!(
            after,
            [b'e' | b'E' | b'd' | b'D', b'+' | b'-', b'0'..=b'9', ..] | [b'e' | b'E' | b'D', b'0'..=b'9', ..]
        );
        if cut_short && field.ends_with(|last: char| last.is_ascii_digit() || last == '.') {
            return Err(format!(
                "the pattern captures {} without its exponent; use {{number}}",
                quoted(field)
            ));
        }
        let numbers = width.map_or_else(|| scan(field), |width| scan_fixed(field, width));
        values.extend(numbers.map_err(|cause| format!("{} {cause}", quoted(field)))?);
    }
    Ok(named(output, &values, choice == Pick::All))
}

fn everything(format: Format, place: &str, text: &str, wanted: &[String]) -> Result<Outputs, String> {
    let is_wanted = |name: &str| {
        wanted.iter().any(|other| {
            other.strip_prefix(name).is_some_and(|rest| rest.is_empty() || rest.starts_with('['))
        })
    };
    match format {
        Format::Detect if !text.trim_start().starts_with('{') => {
            everything(Format::Pairs, place, text, wanted)
        }
        Format::Json | Format::Detect => {
            let object = json::parse(text).or_else(|error| {
                json::last_object_line(text).ok_or(format!("{place} is not JSON: {error}"))
            })?;
            Ok(json::flatten(&object))
        }
        Format::Pairs => pairs(text, is_wanted).map_err(|cause| format!("{place}: {cause}")),
        Format::Csv => {
            let stems: Vec<&str> = wanted
                .iter()
                .flat_map(|name| [name.as_str(), name.split('[').next().unwrap_or(name)])
                .collect();
            let (table, mut outputs) = (
                Table::parse(place, text.as_bytes(), &stems).map_err(|error| error.to_string())?,
                Outputs::new(),
            );
            for (column, name) in table.header.cells().enumerate() {
                match column_values(&table, column) {
                    Ok(values) => outputs
                        .extend(named(name, &values, true).into_iter().chain(named(name, &values, false))),
                    Err(cause) if is_wanted(name) => return Err(cause),
                    Err(_) => {}
                }
            }
            Ok(outputs)
        }
    }
}

fn column_values(table: &Table, column: usize) -> Result<Vec<f64>, String> {
    let value = |row: &calibrant_common::table::Row| match (
        table.optional_number(row, column),
        scan(row.cell(column)).as_deref(),
    ) {
        (Ok(value), _) => Ok(value.unwrap_or(f64::NAN)),
        (Err(_), Ok(&[value])) => Ok(value),
        (Err(error), _) => Err(error.to_string()),
    };
    table.rows.iter().map(value).collect()
}

/// Lines of `name value`, `name = value` or `name: value`. More numbers make an array, words after
/// them are units, and of several lines with one name the last counts.
fn pairs(text: &str, is_wanted: impl Fn(&str) -> bool) -> Result<Outputs, String> {
    let mut lines: indexmap::IndexMap<&str, Result<Vec<f64>, String>> = indexmap::IndexMap::new();
    for line in text.lines().map(str::trim) {
        let Some((name, rest)) = line.split_once(['=', ':']).or_else(|| line.split_once(char::is_whitespace))
        else {
            continue;
        };
        let is_numeric = |word: &&str| {
            word.starts_with(|first: char| first.is_ascii_digit() || matches!(first, '-' | '+' | '.' | '*'))
                || scan(word).is_ok()
        };
        let field = rest.split_whitespace().take_while(is_numeric).collect::<Vec<_>>().join(" ");
        if !field.is_empty() {
            lines.insert(
                name.trim(),
                scan(&field).map_err(|cause| format!("`{}`: {} {cause}", name.trim(), quoted(&field))),
            );
        }
    }
    let mut outputs = Outputs::new();
    for (name, values) in lines {
        match values {
            Ok(values) => outputs.extend(named(name, &values, false)),
            Err(cause) if is_wanted(name) => return Err(cause),
            Err(_) => {}
        }
    }
    Ok(outputs)
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAGE: &str = "STEP 1 FLUX= 1.0D+03\nSTEP 2 FLUX= 0.1234-102\nROW  1.50-0.147700\nPEAK FLOW = 2.5 m3/s\nk 1\nk: 7 8\nHEAD=*****\n";

    fn shown(rule: &Rule, text: &str, wanted: &str) -> Result<String, String> {
        let outputs = extract(rule, "`out`", text, &[wanted.to_owned()])?;
        Ok(outputs.iter().map(|(name, value)| format!("{name}={value:?}")).collect::<Vec<_>>().join(" "))
    }

    #[test]
    fn patterns_take_one_match_the_nth_or_all() {
        let find = |regex: &str, pick| {
            shown(
                &Rule::Pattern { output: "y".to_owned(), regex: regex.to_owned(), pick, width: None },
                PAGE,
                "y",
            )
        };
        assert_eq!(find("FLUX= {number}", Pick::All).unwrap(), "y[0]=1000.0 y[1]=1.234e-103");
        assert_eq!(find(r"FLUX=\s*(\S+)", Pick::Nth(-2)).unwrap(), "y=1000.0");
        assert_eq!(find("FLUX= {number}", Pick::Nth(3)).unwrap(), "");
        assert_eq!(find("^ROW(.*)$", Pick::Only).unwrap(), "y[0]=1.5 y[1]=-0.1477");
        assert_eq!(find(r"ROW\s+{number}{number}", Pick::Only).unwrap(), "y[0]=1.5 y[1]=-0.1477");
        assert!(find("FLUX= {number}", Pick::Only).unwrap_err().contains("matches 2 times"));
        assert!(find(r"FLUX= ([\d.]+)", Pick::Nth(1)).unwrap_err().contains("without its exponent"));
        assert!(find("HEAD={number}", Pick::Only).unwrap_err().contains("`y`: `*****` has stars"));
    }

    #[test]
    fn pairs_keys_and_columns_are_found_by_name() {
        assert!(
            shown(&Rule::All(Format::Detect), PAGE, "k[0]")
                .unwrap()
                .ends_with("PEAK FLOW=2.5 k[0]=7.0 k[1]=8.0")
        );
        assert!(shown(&Rule::All(Format::Pairs), PAGE, "HEAD").unwrap_err().contains("`HEAD`: `*****`"));
        let key = Rule::Key { output: "y".to_owned(), format: Format::Detect, key: "a.b".to_owned() };
        assert_eq!(shown(&key, "{\"a\": {\"b\": [1, 2], \"bb\": 3}}", "y").unwrap(), "y[0]=1.0 y[1]=2.0");

        let table = "t;site;flow\n0;a;1,5\n1;b;0.2-101\n";
        let column = |row| Rule::Column { output: "y".to_owned(), column: "flow".to_owned(), row };
        assert_eq!(shown(&column(Pick::Nth(1)), table, "y").unwrap(), "y=1.5");
        assert_eq!(
            shown(&Rule::All(Format::Csv), table, "flow[0]").unwrap(),
            "t[0]=0.0 t[1]=1.0 flow[0]=1.5 flow[1]=2e-102"
        );
        assert!(
            shown(&column(Pick::All), "flow\n*****\n", "y").unwrap_err().contains("`*****` in column `flow`")
        );
    }
}
