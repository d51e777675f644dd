//! Runs that were made elsewhere.

use std::path::Path;

use super::Study;
use crate::table::{Row, Table};
use crate::{InputError, Point, Space, limits};

/// A point and what the simulator gave there. NaN marks an output that it did not give.
#[derive(Debug, Clone)]
pub struct KnownRun {
    pub point: Point,
    pub outputs: Vec<f64>,
}

impl KnownRun {
    /// Reads the parameters and outputs by their columns' names, so `runs.csv` serves as it is.
    pub fn read(table: &Table, space: &Space, outputs: &[String]) -> Result<Vec<Self>, InputError> {
        let columns: Vec<usize> = outputs.iter().map(|name| table.column(name)).collect::<Result<_, _>>()?;
        let status = table.find("status")?;
        let run = |(point, row): (Point, &Row)| {
            let failed = status.is_some_and(|column| row.cell(column).eq_ignore_ascii_case("failed"));
            let output = |&column: &usize| {
                let value = if failed { None } else { table.optional_number(row, column)? };
                Ok(value.filter(|value| value.abs() < limits::MAGNITUDE).unwrap_or(f64::NAN))
            };
            Ok(Self { point, outputs: columns.iter().map(output).collect::<Result<_, InputError>>()? })
        };
        table.points(space)?.into_iter().zip(&table.rows).map(run).collect()
    }

    /// Reads a table of the study's runs from a file.
    pub fn open(path: &Path, study: &Study) -> Result<Vec<Self>, InputError> {
        Self::read(&Table::open(path, &study.columns())?, &study.space, &study.outputs)
    }

    /// Whether it gave any output.
    pub fn succeeded(&self) -> bool {
        self.outputs.iter().any(|output| !output.is_nan())
    }
}

impl PartialEq for KnownRun {
    fn eq(&self, other: &Self) -> bool {
        let bits = |run: &Self| run.outputs.iter().map(|output| output.to_bits()).collect::<Vec<u64>>();
        self.point == other.point && bits(self) == bits(other)
    }
}
