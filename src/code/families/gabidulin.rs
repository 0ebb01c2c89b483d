//! Gabidulin codes, written out as matrices over bytes.
//!
//! A symbol is an element of GF(256)[w]/(P), stored as its coefficients, one sub-chunk each. The
//! points are independent over the subfield of `bits` bits, so the code keeps its strength under
//! any later combination of symbols with coefficients from that subfield.

use crate::code::dice::Dice;
use crate::code::field::{add_scaled, pow};
use crate::code::linear::{Basis, combine, row_reduce, transpose, unit};

/// The most sub-chunks in a symbol. It bounds the search for P.
pub const MAX_WIDTH: usize = 64;

/// The sub-chunks in a symbol of a code of `length` symbols.
pub fn width(length: usize, bits: usize) -> usize {
    length.div_ceil(8 / bits)
}

/// The columns of the systematic code, symbol by symbol.
pub fn columns(length: usize, dimension: usize, bits: usize) -> Vec<Vec<u8>> {
    let width = width(length, bits);
    let field = Extension::new(width);
    let per_byte = 8 / bits;
    let mut entries = vec![vec![0; width]; length];
    for (index, point) in entries.iter_mut().enumerate() {
        point[index / per_byte] = pow(2, index % per_byte);
    }
    let mut rows = Vec::new();
    for _ in 0..dimension {
        let mut shifted = entries.clone();
        for _ in 0..width {
            rows.push(shifted.concat());
            shifted.iter_mut().for_each(|entry| field.multiply_by_w(entry));
        }
        entries = entries.iter().map(|entry| field.square_repeatedly(entry, bits)).collect();
    }
    row_reduce(&mut rows);
    transpose(&rows)
}

/// Polynomials in w modulo a monic P, lowest coefficient first.
pub struct Extension {
    /// P without its leading term.
    pub modulus: Vec<u8>,
}

impl Extension {
    /// The field of this degree. Stored data depends on the choice of P.
    pub fn new(degree: usize) -> Self {
        let with_modulus = |low: &[u8]| Self { modulus: [low, &vec![0; degree - low.len()]].concat() };
        match degree {
            1 => with_modulus(&[]),
            2 => with_modulus(&[32, 1]),
            3 | 15 => with_modulus(&[2]),
            4 => with_modulus(&[8, 3, 1]),
            7 => with_modulus(&[1, 1]),
            _ => {
                // About one polynomial in `degree` is irreducible.
                let mut dice = Dice::default();
                loop {
                    let ring = Self { modulus: (0..degree).map(|_| dice.below(256) as u8).collect() };
                    if ring.is_field() {
                        return ring;
                    }
                }
            }
        }
    }

    fn multiply_by_w(&self, element: &mut [u8]) {
        element.rotate_right(1);
        let overflow = std::mem::take(&mut element[0]);
        add_scaled(element, overflow, &self.modulus);
    }

    fn multiply(&self, a: &[u8], b: &[u8]) -> Vec<u8> {
        let mut product = vec![0; a.len()];
        for &coefficient in b.iter().rev() {
            self.multiply_by_w(&mut product);
            add_scaled(&mut product, coefficient, a);
        }
        product
    }

    fn square_repeatedly(&self, element: &[u8], times: usize) -> Vec<u8> {
        (0..times).fold(element.to_vec(), |power, _| self.multiply(&power, &power))
    }

    /// Berlekamp's test, for degrees from 2: raising to the power 256 must fix only the constants,
    /// and doing so `degree` times must fix w, which rules out repeated factors.
    pub fn is_field(&self) -> bool {
        let degree = self.modulus.len();
        let w = unit(degree, 1);
        let image_of_w = self.square_repeatedly(&w, 8);
        let mut images = vec![unit(degree, 0)];
        let mut moved = Basis::default();
        for power in 1..degree {
            let mut image = self.multiply(&images[power - 1], &image_of_w);
            images.push(image.clone());
            image[power] ^= 1;
            moved.insert(image);
        }
        moved.rank() == degree - 1 && (0..degree).fold(w.clone(), |power, _| combine(&power, &images)) == w
    }
}
