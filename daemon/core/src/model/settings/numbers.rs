//! Finds the numbers that a setting would round. It holds a 64-bit integer or a 64-bit float.

use super::schema::{Mistakes, Setting, SettingKind, join};
use serde_json::Number;
use serde_json::value::RawValue;
use std::collections::BTreeMap;

/// This reads the JSON text, because in a `Value` the digits are lost already. Values of the wrong
/// type are left for the check against the schema.
pub(crate) fn check(schema: &[Setting], json: &RawValue, above: &str, mistakes: &mut Mistakes) {
    let Ok(given) = serde_json::from_str::<BTreeMap<String, &RawValue>>(json.get()) else {
        return;
    };
    for setting in schema {
        let Some(value) = given.get(&setting.name) else {
            continue;
        };
        let path = join(above, &setting.name);
        match setting.kind {
            SettingKind::Group => check(&setting.settings, value, &path, mistakes),
            SettingKind::Integer | SettingKind::Number if is_rounded(value.get()) => {
                let why = "cannot be held exactly in 64 bits: \
                           round it, or declare the setting as a string";
                mistakes.insert(path, why.into());
            }
            _ => {}
        }
    }
}

/// Whether `json` is a number that would be read back as another. `1.10` and `1.1` are the same.
fn is_rounded(json: &str) -> bool {
    if !json.starts_with(|c: char| c == '-' || c.is_ascii_digit()) {
        return false;
    }
    match json.parse::<Number>() {
        Ok(held) => significant_digits(&held.to_string()) != significant_digits(json),
        Err(_) => true,
    }
}

/// Rounding never keeps the digits and changes only the power of ten, so that need not be compared.
fn significant_digits(number: &str) -> String {
    let mantissa = number.split(['e', 'E']).next().unwrap_or(number);
    mantissa
        .replace(['-', '.'], "")
        .trim_matches('0')
        .to_owned()
}

#[cfg(test)]
mod tests {
    use super::is_rounded;

    #[test]
    fn only_a_change_of_value_counts_as_rounding() {
        for kept in [
            "0",
            "-0.0",
            "0.1",
            "1.10",
            "100E-2",
            "1e300",
            "18446744073709551615",
            "null",
        ] {
            assert!(!is_rounded(kept), "{kept}");
        }
        for lost in [
            "20000000000000000001",
            "9007199254740993.0",
            "1e400",
            "1e-400",
            "3e-324",
        ] {
            assert!(is_rounded(lost), "{lost}");
        }
    }
}
