/// `value` to so many significant digits.
pub fn rounded(value: f64, digits: usize) -> String {
    let magnitude = if value == 0.0 || !value.is_finite() { 0 } else { value.abs().log10().floor() as i64 };
    if (-4..7).contains(&magnitude) {
        format!("{value:.*}", (digits as i64 - 1 - magnitude).max(0) as usize)
    } else {
        format!("{value:.*e}", digits - 1)
    }
}
