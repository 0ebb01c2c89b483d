//! Linear algebra over GF(256). A vector is a slice of bytes.

use super::field::{add_scaled, inv, scale};

pub fn unit(length: usize, index: usize) -> Vec<u8> {
    let mut vector = vec![0; length];
    vector[index] = 1;
    vector
}

pub fn identity(size: usize) -> Vec<Vec<u8>> {
    (0..size).map(|index| unit(size, index)).collect()
}

pub fn is_zero(vector: &[u8]) -> bool {
    vector.iter().all(|&entry| entry == 0)
}

pub fn transpose(matrix: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let width = matrix.first().map_or(0, Vec::len);
    (0..width).map(|column| matrix.iter().map(|row| row[column]).collect()).collect()
}

/// The sum of `factors[i] · vectors[i]`.
pub fn combine(factors: &[u8], vectors: &[Vec<u8>]) -> Vec<u8> {
    let mut sum = vec![0; vectors.first().map_or(0, Vec::len)];
    for (&factor, vector) in factors.iter().zip(vectors) {
        add_scaled(&mut sum, factor, vector);
    }
    sum
}

/// The parity columns of the MDS code `[I | Y]`, with Y the Cauchy matrix on the points
/// `0..data` and `data..data + parity`, which must all be bytes.
pub fn mds_parities(data: usize, parity: usize) -> Vec<Vec<u8>> {
    (data..data + parity).map(|column| (0..data).map(|row| inv((row ^ column) as u8)).collect()).collect()
}

/// Brings `rows` to reduced row echelon form, and returns the pivot columns.
pub fn row_reduce(rows: &mut [Vec<u8>]) -> Vec<usize> {
    let mut pivots = Vec::new();
    for column in 0..rows.first().map_or(0, Vec::len) {
        let rank = pivots.len();
        let Some(found) = (rank..rows.len()).find(|&row| rows[row][column] != 0) else { continue };
        rows.swap(rank, found);
        let mut pivot = std::mem::take(&mut rows[rank]);
        let factor = inv(pivot[column]);
        scale(&mut pivot[column..], factor);
        for row in rows.iter_mut().filter(|row| !row.is_empty()) {
            let factor = row[column];
            add_scaled(&mut row[column..], factor, &pivot[column..]);
        }
        rows[rank] = pivot;
        pivots.push(column);
    }
    pivots
}

/// A vector without its leading and trailing zeros, so that unit vectors cost next to nothing.
struct Trimmed {
    start: usize,
    entries: Vec<u8>,
}

impl Trimmed {
    fn new(vector: &[u8], factor: u8) -> Self {
        let start = vector.iter().position(|&entry| entry != 0).unwrap_or(0);
        let end = vector.iter().rposition(|&entry| entry != 0).map_or(0, |last| last + 1);
        let mut entries = vector[start..end].to_vec();
        scale(&mut entries, factor);
        Self { start, entries }
    }

    fn add_to(&self, sum: &mut [u8], factor: u8) {
        add_scaled(&mut sum[self.start..][..self.entries.len()], factor, &self.entries);
    }
}

/// A growing set of independent vectors in echelon form.
#[derive(Default)]
pub struct Basis {
    vectors: Vec<Trimmed>,
}

impl Basis {
    pub fn rank(&self) -> usize {
        self.vectors.len()
    }

    pub fn insert(&mut self, mut vector: Vec<u8>) {
        for known in &self.vectors {
            let factor = vector[known.start];
            known.add_to(&mut vector, factor);
        }
        if let Some(&leading) = vector.iter().find(|&&entry| entry != 0) {
            self.vectors.push(Trimmed::new(&vector, inv(leading)));
        }
    }

    /// Forgets the vectors that were added last, down to this rank.
    pub fn truncate(&mut self, rank: usize) {
        self.vectors.truncate(rank);
    }
}

/// A sum of `coefficient · helper`, as pairs of a helper's name and its coefficient, never zero.
pub type Terms = Vec<(usize, u8)>;

/// Expresses each target in terms of the earliest independent helpers; `None` for those outside
/// their span. No helper can be left out of a result.
pub fn express<'a>(
    targets: &[&[u8]],
    helpers: impl Iterator<Item = (usize, &'a [u8])>,
) -> Vec<Option<Terms>> {
    /// `vector` differs from what it began as by the sum of `recipe[i] · chosen[i]`.
    struct Remainder {
        vector: Vec<u8>,
        recipe: Vec<u8>,
    }

    impl Remainder {
        fn new(vector: &[u8]) -> Self {
            Self { vector: vector.to_vec(), recipe: vec![0; vector.len()] }
        }

        fn eliminate(&mut self, (vector, recipe): &(Trimmed, Trimmed)) {
            let factor = self.vector[vector.start];
            if factor != 0 {
                vector.add_to(&mut self.vector, factor);
                recipe.add_to(&mut self.recipe, factor);
            }
        }
    }

    let mut remainders: Vec<_> = targets.iter().map(|target| Remainder::new(target)).collect();
    let (mut chosen, mut basis) = (Vec::new(), Vec::new());
    let mut solved = 0;
    for (name, helper) in helpers {
        solved += remainders[solved..].iter().take_while(|rest| is_zero(&rest.vector)).count();
        if solved == targets.len() {
            break;
        }
        let mut fresh = Remainder::new(helper);
        basis.iter().for_each(|known| fresh.eliminate(known));
        let Some(&leading) = fresh.vector.iter().find(|&&entry| entry != 0) else { continue };
        fresh.recipe[chosen.len()] = 1;
        let known = (Trimmed::new(&fresh.vector, inv(leading)), Trimmed::new(&fresh.recipe, inv(leading)));
        remainders[solved..].iter_mut().for_each(|rest| rest.eliminate(&known));
        basis.push(known);
        chosen.push(name);
    }
    let terms = |recipe: Vec<u8>| chosen.iter().copied().zip(recipe).filter(|term| term.1 != 0).collect();
    remainders.into_iter().map(|rest| is_zero(&rest.vector).then(|| terms(rest.recipe))).collect()
}
