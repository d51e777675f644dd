//! The one reader and the one writer of tables.

mod write;

use std::fmt::Display;
use std::path::Path;

pub use write::{Writer, number};

use crate::bundle::read_bounded;
use crate::{InputError, Point, Space, did_you_mean};

/// Tables named on the command line do not travel with a study, so they may be larger.
const LOOSE_TABLE_BYTES: usize = 1 << 30;

/// Rows of text under a header.
#[derive(Debug, Clone)]
pub struct Table {
    name: String,
    pub header: Row,
    pub rows: Vec<Row>,
}

#[derive(Debug, Clone)]
pub struct Row {
    /// The line of the file, from 1.
    pub line: usize,
    cells: csv::StringRecord,
}

impl Row {
    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).unwrap_or("")
    }

    pub fn cells(&self) -> impl Iterator<Item = &str> + Clone {
        self.cells.iter()
    }
}

impl Table {
    pub fn open(path: &Path, expected: &[&str]) -> Result<Self, InputError> {
        let bytes =
            read_bounded(path, LOOSE_TABLE_BYTES).map_err(|cause| InputError::new(path.display(), cause))?;
        Self::parse(&path.display().to_string(), &bytes, expected)
    }

    pub fn parse(name: &str, bytes: &[u8], _expected: &[&str]) -> Result<Self, InputError> {
        let mut reader = csv::ReaderBuilder::new().has_headers(false).trim(csv::Trim::All).from_reader(bytes);
        let row = |record: csv::Result<csv::StringRecord>| {
            let cells = record.map_err(|error| InputError::new(name, error))?;
            Ok(Row { line: cells.position().map_or(0, |position| position.line() as usize), cells })
        };
        let mut rows = reader.records().map(row);
        let header = rows.next().ok_or(InputError::new(name, "the file is empty"))??;
        Ok(Self { name: name.to_owned(), header, rows: rows.collect::<Result<_, _>>()? })
    }

    pub fn fault(&self, row: &Row, cause: impl Display) -> InputError {
        InputError::new(format_args!("{}:{}", self.name, row.line), cause)
    }

    /// The column called `name`, if there is one.
    pub fn find(&self, name: &str) -> Result<Option<usize>, InputError> {
        Ok(self.header.cells().position(|cell| cell == name))
    }

    pub fn column(&self, name: &str) -> Result<usize, InputError> {
        let missing = || {
            self.fault(
                &self.header,
                format!("there is no column `{name}`{}", did_you_mean(name, self.header.cells())),
            )
        };
        self.find(name)?.ok_or_else(missing)
    }

    /// The number in a cell, or `None` if it is empty.
    pub fn optional_number(&self, row: &Row, column: usize) -> Result<Option<f64>, InputError> {
        let cell = row.cell(column);
        let unreadable =
            |_| self.fault(row, format!("`{cell}` in column `{}` is not a number", self.header.cell(column)));
        (!cell.is_empty()).then(|| cell.parse().map_err(unreadable)).transpose()
    }

    pub fn number(&self, row: &Row, column: usize) -> Result<f64, InputError> {
        let missing =
            || self.fault(row, format!("column `{}` needs a finite number", self.header.cell(column)));
        self.optional_number(row, column)?.filter(|value| value.is_finite()).ok_or_else(missing)
    }

    /// Each row's parameters, from the columns of their names.
    pub fn points(&self, space: &Space) -> Result<Vec<Point>, InputError> {
        let columns: Vec<usize> = space.names().map(|name| self.column(name)).collect::<Result<_, _>>()?;
        let point = |row: &Row| {
            let point =
                Point(columns.iter().map(|&column| self.number(row, column)).collect::<Result<_, _>>()?);
            space.point_fault(&point).map_or(Ok(point), |cause| Err(self.fault(row, cause)))
        };
        self.rows.iter().map(point).collect()
    }
}
