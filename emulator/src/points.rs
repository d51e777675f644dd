use serde::{Deserialize, Serialize};

/// A list of points of one dimension, on the unit cube.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Points {
    dimension: usize,
    coordinates: Vec<f64>,
}

impl Points {
    /// An empty list.
    ///
    /// # Panics
    /// If `dimension` is zero.
    pub fn new(dimension: usize) -> Self {
        assert!(dimension > 0, "a point has at least one coordinate");
        Self { dimension, coordinates: Vec::new() }
    }

    /// Collects points.
    ///
    /// # Panics
    /// If one has another dimension.
    pub fn from_rows(dimension: usize, rows: impl IntoIterator<Item = impl AsRef<[f64]>>) -> Self {
        let mut points = Self::new(dimension);
        rows.into_iter().for_each(|row| points.push(row.as_ref()));
        points
    }

    /// Adds a point.
    ///
    /// # Panics
    /// If it has another dimension.
    pub fn push(&mut self, point: &[f64]) {
        assert_eq!(point.len(), self.dimension, "points share one dimension");
        self.coordinates.extend_from_slice(point);
    }

    /// Adds all of `other`.
    pub fn append(&mut self, other: &Self) {
        other.iter().for_each(|point| self.push(point));
    }

    /// The number of coordinates of each point.
    pub fn dimension(&self) -> usize {
        self.dimension
    }

    /// The number of points.
    pub fn len(&self) -> usize {
        self.coordinates.len() / self.dimension
    }

    /// Whether there are no points.
    pub fn is_empty(&self) -> bool {
        self.coordinates.is_empty()
    }

    /// The points in order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[f64]> + Clone {
        self.coordinates.chunks_exact(self.dimension)
    }

    /// The points in order, to be moved.
    pub fn iter_mut(&mut self) -> impl ExactSizeIterator<Item = &mut [f64]> {
        self.coordinates.chunks_exact_mut(self.dimension)
    }

    /// The points at `indices`.
    pub fn select(&self, indices: impl IntoIterator<Item = usize>) -> Self {
        Self::from_rows(self.dimension, indices.into_iter().map(|index| &self[index]))
    }

    /// Consecutive lists of at most `size` points.
    pub fn tiles(&self, size: usize) -> Vec<Self> {
        let dimension = self.dimension;
        let tile = |part: &[f64]| Self { dimension, coordinates: part.to_vec() };
        self.coordinates.chunks(size * dimension).map(tile).collect()
    }
}

impl std::ops::Index<usize> for Points {
    type Output = [f64];

    fn index(&self, index: usize) -> &[f64] {
        &self.coordinates[index * self.dimension..][..self.dimension]
    }
}

impl std::ops::IndexMut<usize> for Points {
    fn index_mut(&mut self, index: usize) -> &mut [f64] {
        &mut self.coordinates[index * self.dimension..][..self.dimension]
    }
}
