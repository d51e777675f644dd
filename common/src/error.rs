use std::fmt::{self, Display};
use std::ops::Range;

use miette::{Diagnostic, LabeledSpan, SourceCode};

/// A fault in what the user gave: where it is, what is wrong, and what to do.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct InputError(Box<Details>);

#[derive(Debug, Clone, PartialEq, Eq)]
struct Details {
    place: String,
    cause: String,
    /// The file's text and the faulty part of it.
    excerpt: Option<(String, Range<usize>)>,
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
        if line_end - line_start < 400 {
            error.0.excerpt =
                Some((text.to_owned(), start..text.floor_char_boundary(span.end).clamp(start, line_end)));
        }
        error
    }
}

impl Display for InputError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}: {}", self.0.place, self.0.cause)
    }
}

impl std::error::Error for InputError {}

impl Diagnostic for InputError {
    fn source_code(&self) -> Option<&dyn SourceCode> {
        self.0.excerpt.as_ref().map(|(text, _)| text as &dyn SourceCode)
    }

    fn labels(&self) -> Option<Box<dyn Iterator<Item = LabeledSpan> + '_>> {
        let (_, span) = self.0.excerpt.as_ref()?;
        Some(Box::new(std::iter::once(LabeledSpan::at(span.clone(), "here"))))
    }
}
