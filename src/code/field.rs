//! Arithmetic in GF(256) modulo x⁸+x⁴+x³+x²+1, where addition is XOR.

use std::sync::LazyLock;

use rusty_erasure::kernel::Kernels;

/// The best vector kernel for this processor.
pub static KERNEL: LazyLock<Kernels> = LazyLock::new(rusty_erasure::best_kernels);
/// The kernel works on this many bytes at a time, and is slow on what is left over.
pub const LANE_BYTES: usize = 32;

/// The kernel's table for each coefficient, in order.
static KERNEL_TABLES: LazyLock<Vec<u8>> = LazyLock::new(|| (KERNEL.init)(&Vec::from_iter(0..=255)));

static PRODUCTS: [[u8; 256]; 256] = {
    let mut table = [[0; 256]; 256];
    let mut a = 0;
    while a < 256 {
        let mut b = 1;
        while b < 256 {
            let half = table[a][b / 2];
            let doubled = (half << 1) ^ if half >= 0x80 { 0x1d } else { 0 };
            table[a][b] = doubled ^ if b % 2 == 1 { a as u8 } else { 0 };
            b += 1;
        }
        a += 1;
    }
    table
};

static INVERSES: [u8; 256] = {
    // 2 generates the field, and 0x8e is its inverse.
    let mut table = [0; 256];
    let (mut power, mut inverse) = (1, 1);
    while table[power as usize] == 0 {
        table[power as usize] = inverse;
        power = PRODUCTS[power as usize][2];
        inverse = PRODUCTS[inverse as usize][0x8e];
    }
    table
};

#[inline]
pub fn mul(a: u8, b: u8) -> u8 {
    PRODUCTS[a as usize][b as usize]
}

/// The inverse of an element, or zero for zero.
#[inline]
pub fn inv(a: u8) -> u8 {
    INVERSES[a as usize]
}

/// A power of an element, with 0⁰ = 1.
pub fn pow(base: u8, exponent: usize) -> u8 {
    (0..exponent).fold(1, |product, _| mul(product, base))
}

/// `sum += factor · term`, for slices of one length.
pub fn add_scaled(sum: &mut [u8], factor: u8, term: &[u8]) {
    if factor == 0 {
        return;
    }
    let body = sum.len() - sum.len() % LANE_BYTES;
    if body > 0 {
        let table = &KERNEL_TABLES[factor as usize * KERNEL.table_bytes..][..KERNEL.table_bytes];
        (KERNEL.mad)(table, &term[..body], &mut sum[..body]);
    }
    let products = &PRODUCTS[factor as usize];
    for index in body..sum.len() {
        sum[index] ^= products[term[index] as usize];
    }
}

pub fn scale(vector: &mut [u8], factor: u8) {
    if factor != 1 {
        vector.iter_mut().for_each(|entry| *entry = mul(factor, *entry));
    }
}

/// A field of characteristic 2, for builders whose published examples use a smaller one than ours.
pub trait Field {
    fn mul(a: u8, b: u8) -> u8;
    fn inv(a: u8) -> u8;
}

pub struct Gf256;

impl Field for Gf256 {
    fn mul(a: u8, b: u8) -> u8 {
        mul(a, b)
    }

    fn inv(a: u8) -> u8 {
        inv(a)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_element_but_zero_has_its_inverse() {
        assert!((1..=255).all(|a| mul(a, inv(a)) == 1));
        assert_eq!(mul(0x80, 2), 0x1d);
    }

    #[test]
    fn each_kernel_of_this_processor_agrees_with_the_scalar_field() {
        let mut rng = fastrand::Rng::with_seed(1);
        for kernel in
            ["scalar", "ssse3", "avx2", "gfni", "neon"].into_iter().filter_map(rusty_erasure::kernels_named)
        {
            for _ in 0..300 {
                let (inputs, outputs, length) = (rng.usize(1..=20), rng.usize(1..=10), rng.usize(..400));
                let mut random = |length: usize| (0..length).map(|_| rng.u8(..)).collect::<Vec<_>>();
                let matrix = random(inputs * outputs);
                let inputs: Vec<_> = (0..inputs).map(|_| random(length)).collect();
                let mut outputs: Vec<_> = (0..outputs).map(|_| random(length)).collect();
                (kernel.encode)(
                    &(kernel.init)(&matrix),
                    &inputs.iter().map(Vec::as_slice).collect::<Vec<_>>(),
                    &mut outputs.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>(),
                );
                for (row, output) in matrix.chunks(inputs.len()).zip(&outputs) {
                    let scalar = |at: usize| {
                        row.iter().zip(&inputs).fold(0, |sum, (&c, input)| sum ^ mul(c, input[at]))
                    };
                    assert_eq!(*output, (0..length).map(scalar).collect::<Vec<_>>(), "{}", kernel.name);
                    let mut sum = vec![0; length];
                    row.iter().zip(&inputs).for_each(|(&factor, input)| add_scaled(&mut sum, factor, input));
                    assert_eq!(*output, sum);
                }
            }
        }
    }
}
