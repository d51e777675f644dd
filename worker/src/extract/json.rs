//! Outputs in JSON, as scientific programs really write it.

use serde_json::Value;

use crate::Outputs;

/// Parses JSON in which `NaN`, `inf`, `-Infinity` and numbers too large for a double stand for null.
pub(crate) fn parse(text: &str) -> serde_json::Result<Value> {
    serde_json::from_str(text).or_else(|_| serde_json::from_str(&standardised(text)))
}

fn standardised(text: &str) -> String {
    let mut standard = String::with_capacity(text.len());
    let mut rest = text.trim_start_matches('\u{feff}');
    while let Some(first) = rest.chars().next() {
        let in_word =
            |character: char| character.is_ascii_alphanumeric() || matches!(character, '+' | '-' | '.');
        let length = match first {
            '"' => string_length(rest),
            _ if in_word(first) => rest.find(|character| !in_word(character)).unwrap_or(rest.len()),
            _ => first.len_utf8(),
        };
        let token;
        (token, rest) = rest.split_at(length);
        standard.push_str(if token.parse::<f64>().is_ok_and(|number| !number.is_finite()) {
            "null"
        } else {
            token
        });
    }
    standard
}

/// The length of the string that `text` starts with, quotes included.
fn string_length(text: &str) -> usize {
    let mut escaped = false;
    let closes = |byte: u8| {
        let closes = byte == b'"' && !escaped;
        escaped = byte == b'\\' && !escaped;
        closes
    };
    text.bytes().skip(1).position(closes).map_or(text.len(), |inside| inside + 2)
}

/// The object on the last line of `text` that holds one.
pub(crate) fn last_object_line(text: &str) -> Option<Value> {
    let candidates =
        text.rsplit(['\n', '\r']).map(str::trim).filter(|line| line.starts_with('{') && line.ends_with('}'));
    candidates.into_iter().find_map(|line| parse(line).ok())
}

/// An object that starts on a line of its own and runs to the end of `text`.
pub(crate) fn closing_object(text: &str) -> Option<Value> {
    parse(&text[text.rfind("\n{").unwrap_or(0)..]).ok().filter(Value::is_object)
}

/// The numbers in an object: `a[0]` from an array, `a.b` from an object. What is no number is NaN.
pub(crate) fn flatten(object: &Value) -> Outputs {
    let mut outputs = Outputs::new();
    add("", object, &mut outputs);
    outputs
}

fn add(name: &str, value: &Value, outputs: &mut Outputs) {
    match value {
        Value::Array(items) => {
            items.iter().enumerate().for_each(|(index, item)| add(&format!("{name}[{index}]"), item, outputs))
        }
        Value::Object(fields) if name.is_empty() => {
            fields.iter().for_each(|(key, field)| add(key, field, outputs))
        }
        Value::Object(fields) => {
            fields.iter().for_each(|(key, field)| add(&format!("{name}.{key}"), field, outputs))
        }
        _ => outputs.extend([(name.to_owned(), value.as_f64().unwrap_or(f64::NAN))]),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_object_counts_and_non_finite_words_are_missing() {
        let printed = "{\"a\": 0}\nstep 1\n{\"a\": [1.5, NaN, -Infinity, 1e999], \"nan \\\" inf\": {\"b\": 2}}\r\n{done}\n";
        let outputs = flatten(&last_object_line(printed).unwrap());
        let shown: Vec<String> = outputs.iter().map(|(name, value)| format!("{name}={value}")).collect();
        assert_eq!(shown, ["a[0]=1.5", "a[1]=NaN", "a[2]=NaN", "a[3]=NaN", "nan \" inf.b=2"]);
    }
}
