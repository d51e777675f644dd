use std::fmt::{self, Display};
use std::ops::Range;

/// A longer line is not shown, since it would wrap and its marker would point at nothing.
const LONGEST_LINE: usize = 400;

/// A fault in what the user gave: where it is, what is wrong, and what to do.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct InputError(Box<Details>);

#[derive(Debug, Clone, PartialEq, Eq)]
struct Details {
    place: String,
    cause: String,
    /// The faulty line, and under it a marker of the faulty part.
    excerpt: Option<String>,
}

impl InputError {
    pub fn new(place: impl Display, cause: impl Display) -> Self {
        Self(Box::new(Details { place: place.to_string(), cause: cause.to_string(), excerpt: None }))
    }

    /// A fault in the bytes `span` of a file's `text`.
    pub(crate) fn within(file: &str, text: &str, span: Range<usize>, cause: impl Display) -> Self {
        let start = text.floor_char_boundary(span.start);
        let line_end = text[start..].find('\n').map_or(text.len(), |length| start + length);
        let line_start = text[..start].rfind('\n').map_or(0, |newline| newline + 1);
        let line = text[..start].matches('\n').count() + 1;
        let mut error = Self::new(format_args!("{file}:{line}"), cause);
        if line_end - line_start < LONGEST_LINE {
            let faulty = &text[start..text.floor_char_boundary(span.end).clamp(start, line_end)];
            // Tabs are kept, so that the marker lines up however wide they are shown.
            let indent: String = text[line_start..start]
                .chars()
                .map(|letter| if letter == '\t' { letter } else { ' ' })
                .collect();
            let marker = "^".repeat(faulty.trim_end().chars().count().max(1));
            let margin = " ".repeat(line.to_string().len());
            let whole = text[line_start..line_end].trim_end();
            error.0.excerpt = Some(format!(" {line} | {whole}\n {margin} | {indent}{marker}"));
        }
        error
    }

    /// The message, and then the line that it is about.
    pub fn with_excerpt(&self) -> String {
        self.0.excerpt.iter().fold(self.to_string(), |message, excerpt| format!("{message}\n{excerpt}"))
    }
}

impl Display for InputError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}: {}", self.0.place, self.0.cause)
    }
}

impl std::error::Error for InputError {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_marker_stands_under_the_faulty_part() {
        let text = "name = 'a'\r\nµ = { min = oops }\r\nseed = 1";
        let start = text.find("oops").unwrap();
        assert_eq!(
            InputError::within("study.toml", text, start..start + 4, "no number").with_excerpt(),
            "study.toml:2: no number\n 2 | µ = { min = oops }\n   |             ^^^^"
        );
    }
}
