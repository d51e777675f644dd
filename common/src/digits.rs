/// `value` to so many significant digits, or a dash if it has none.
pub fn rounded(value: f64, digits: usize) -> String {
    if !value.is_finite() {
        return "–".to_owned();
    }
    let magnitude = if value == 0.0 { 0 } else { value.abs().log10().floor() as i64 };
    if (-4..7).contains(&magnitude) {
        format!("{value:.*}", (digits as i64 - 1 - magnitude).max(0) as usize)
    } else {
        format!("{value:.*e}", digits - 1)
    }
}
