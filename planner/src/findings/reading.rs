//! Reads findings back from JSON, in which a number that was not finite has become `null`.

use serde::de::value::{MapDeserializer, SeqDeserializer};
use serde::de::{Deserialize, Deserializer, IntoDeserializer, Visitor};
use serde_json::{Error, Result, Value};

/// Like `T::deserialize`, but `null` is NaN where a number is expected.
pub(super) fn read<'a, T: Deserialize<'a>>(json: &'a Value) -> Result<T> {
    T::deserialize(NullAsNan(json))
}

struct NullAsNan<'a>(&'a Value);

impl<'a> Deserializer<'a> for NullAsNan<'a> {
    type Error = Error;

    serde::forward_to_deserialize_any! {
        <V: Visitor<'a>>
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 char str string bytes byte_buf unit unit_struct
        seq tuple tuple_struct map struct identifier ignored_any
    }

    fn deserialize_any<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
        match self.0 {
            Value::Array(items) => SeqDeserializer::new(items.iter().map(NullAsNan)).deserialize_any(visitor),
            Value::Object(fields) => {
                let fields = fields.iter().map(|(key, value)| (key.as_str(), NullAsNan(value)));
                MapDeserializer::new(fields).deserialize_any(visitor)
            }
            plain => plain.deserialize_any(visitor),
        }
    }

    fn deserialize_f64<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
        if self.0.is_null() { visitor.visit_f64(f64::NAN) } else { self.deserialize_any(visitor) }
    }

    fn deserialize_option<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
        if self.0.is_null() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_newtype_struct<V: Visitor<'a>>(self, _: &'static str, visitor: V) -> Result<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'a>>(
        self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        self.0.deserialize_enum(name, variants, visitor)
    }
}

impl<'a> IntoDeserializer<'a, Error> for NullAsNan<'a> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

#[cfg(test)]
mod tests {
    use calibrant_common::study::Goal;
    use serde_json::json;

    use crate::findings::Conclusion;

    #[test]
    fn a_stored_conclusion_with_undefined_figures_reads_back_as_it_was() {
        let stored = json!({
            "stopped_because": "grid-exhausted",
            "findings": {
                "posterior": { "a": { "mean": 0.5, "sd": null, "q05": 0.5, "q50": 0.5, "q95": 0.5 } },
                "remaining_uncertainty": null,
                "effective_sample_size": 1,
                "checks": { "runs": 0, "coverage": null, "rms_standardised_error": null },
            },
            "warnings": ["One sample has no sd."],
            "samples": [[0.5]],
        });
        let conclusion = Conclusion::read(&stored, Goal::Calibrate).unwrap();
        assert!(conclusion.findings.remaining_uncertainty().unwrap().is_nan());
        assert_eq!(serde_json::to_value(conclusion).unwrap(), stored);
    }
}
