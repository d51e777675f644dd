//! Branch-free `exp` and `ln`, and run-time choice of the instruction set.
//!
//! Loops inside [`vectorised!`] are compiled once for each instruction set, and the compiler turns
//! them into vector code provided that all they call is inlined and free of branches.

pub use pulp;

/// Arithmetic that uses fused multiply-add where the processor has it.
#[derive(Clone, Copy)]
pub struct Math {
    pub fused: bool,
}

/// Runs `$body` with the widest instructions that this processor has, binding a [`Math`].
///
/// Captured variables are listed with their types, since a closure would not be inlined.
#[doc(hidden)]
#[macro_export]
macro_rules! vectorised {
    (|$math:ident, $($name:ident: $type:ty),* $(,)?| -> $output:ty $body:block) => {{
        use $crate::simd::pulp::{Arch, Simd, WithSimd};
        struct Job<'a> {
            $($name: $type),*
        }
        impl WithSimd for Job<'_> {
            type Output = $output;
            #[inline(always)]
            fn with_simd<S: Simd>(self, _: S) -> $output {
                let $math = $crate::simd::Math { fused: !S::IS_SCALAR };
                let Self { $($name),* } = self;
                $body
            }
        }
        Arch::new().dispatch(Job { $($name),* })
    }};
}

const LN_2_HIGH: f64 = 6.931_471_803_691_238e-1;
const LN_2_LOW: f64 = 1.908_214_929_270_587_7e-10;
/// Adding 1.5 · 2⁵² rounds to an integer and leaves it in the low bits.
const ROUND: f64 = 6_755_399_441_055_744.0;

impl Math {
    /// a·b + c.
    #[inline(always)]
    pub fn mul_add(self, a: f64, b: f64, c: f64) -> f64 {
        if self.fused { a.mul_add(b, c) } else { a * b + c }
    }

    /// eˣ for x below 709. It is exactly 0 under −230, so that products of results stay clear of
    /// subnormal numbers, which are a hundred times slower.
    #[inline(always)]
    pub fn exp(self, x: f64) -> f64 {
        let shifted = self.mul_add(x, std::f64::consts::LOG2_E, ROUND);
        let twos = shifted - ROUND;
        let rest = self.mul_add(twos, -LN_2_LOW, self.mul_add(twos, -LN_2_HIGH, x));
        // Taylor's series to the 12th power is exact to rounding for |rest| ≤ ½ ln 2.
        let mut series = 1.0 / 479_001_600.0;
        for factorial in
            [39_916_800.0, 3_628_800.0, 362_880.0, 40_320.0, 5_040.0, 720.0, 120.0, 24.0, 6.0, 2.0, 1.0, 1.0]
        {
            series = self.mul_add(series, rest, 1.0 / factorial);
        }
        let power = f64::from_bits(shifted.to_bits().wrapping_add(1023) << 52);
        if x > -230.0 { series * power } else { 0.0 }
    }

    /// ln(1 + x) for finite x ≥ 0, accurate near 0 too.
    #[inline(always)]
    pub fn ln_1p(self, x: f64) -> f64 {
        let sum = 1.0 + x;
        // sum = 2^twos · mantissa, with the mantissa in [√½, √2).
        let offset = sum.to_bits().wrapping_sub(std::f64::consts::FRAC_1_SQRT_2.to_bits());
        let exponent = offset >> 52;
        let mantissa = f64::from_bits(sum.to_bits().wrapping_sub(exponent << 52));
        let twos = f64::from_bits(ROUND.to_bits() | exponent) - ROUND;
        // ln m = 2 atanh((m − 1)/(m + 1)); while twos is 0, x itself is the exact m − 1.
        let above = if exponent == 0 { x } else { mantissa - 1.0 };
        let ratio = above / (above + 2.0);
        let square = ratio * ratio;
        let mut series = 2.0 / 19.0;
        for odd in [17.0, 15.0, 13.0, 11.0, 9.0, 7.0, 5.0, 3.0, 1.0] {
            series = self.mul_add(series, square, 2.0 / odd);
        }
        self.mul_add(twos, std::f64::consts::LN_2, ratio * series)
    }
}

/// Folds in eight independent lanes, which lets the compiler use vector instructions.
#[inline(always)]
pub fn fold(values: &[f64], neutral: f64, combine: impl Fn(f64, f64) -> f64) -> f64 {
    let (groups, rest) = values.as_chunks::<8>();
    let mut lanes = [neutral; 8];
    for group in groups {
        for lane in 0..8 {
            lanes[lane] = combine(lanes[lane], group[lane]);
        }
    }
    lanes.iter().chain(rest).fold(neutral, |total, value| combine(total, *value))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exp_and_ln_match_the_standard_library() {
        for math in [Math { fused: true }, Math { fused: false }] {
            for step in -22_000..70_000 {
                let x = f64::from(step) / 100.3;
                assert!((math.exp(x) / x.exp() - 1.0).abs() < 1e-15, "exp {x}");
                let y = x.exp();
                assert!((math.ln_1p(y) / y.ln_1p() - 1.0).abs() < 2e-15, "ln_1p {y}");
            }
            assert_eq!(math.exp(f64::NEG_INFINITY), 0.0);
            assert_eq!(math.ln_1p(0.0), 0.0);
        }
    }
}
