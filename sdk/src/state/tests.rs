//! Values through the state format, into their own type and into a changed one.

use super::*;
use crate::output::Output;
use serde::Deserialize;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::fmt::Debug;

fn bytes(value: &impl Serialize) -> Vec<u8> {
    let mut writer = Writer::default();
    value.serialize(&mut writer).unwrap();
    writer.bytes
}

fn carry<T: DeserializeOwned>(value: impl Serialize) -> Result<T, String> {
    T::deserialize(&mut Reader(&bytes(&value))).map_err(|error| error.to_string())
}

/// Compares as text, in which NaN equals itself.
#[track_caller]
fn check<T: Serialize + DeserializeOwned + Debug>(value: T) {
    assert_eq!(
        format!("{:?}", carry::<T>(&value).unwrap()),
        format!("{value:?}")
    );
    let whole = bytes(&value);
    for cut in 0..whole.len() {
        assert!(T::deserialize(&mut Reader(&whole[..cut])).is_err());
    }
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Shape {
    Unit,
    Newtype(Option<f32>),
    Tuple(i8, char),
    Struct { inner: Box<Shape> },
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "kind")]
enum Tagged {
    One {
        address: std::net::IpAddr,
        nested: Option<Option<u8>>,
        #[serde(flatten)]
        rest: BTreeMap<String, Loose>,
    },
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(untagged)]
enum Loose {
    Float(f64),
    Shape(Shape),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Newtype(u8);

#[test]
fn every_value_comes_back_as_it_was() {
    check([
        f64::INFINITY,
        f64::NEG_INFINITY,
        f64::NAN,
        -0.0,
        0.1 + 0.2,
        f64::MIN_POSITIVE,
    ]);
    check((
        0.1_f32,
        u128::MAX,
        i128::MIN,
        i128::MAX,
        u64::MAX,
        i64::MIN,
        -1,
        127,
        128,
        'é',
        (),
    ));
    check([None, Some(None), Some(Some(None)), Some(Some(Some(())))]);
    check(BTreeMap::from([
        ((1, -2), "two\nlines".to_owned()),
        ((3, 4), String::new()),
    ]));
    check([
        Shape::Unit,
        Shape::Newtype(Some(f32::INFINITY)),
        Shape::Newtype(None),
        Shape::Tuple(-1, ';'),
    ]);
    check(Shape::Struct {
        inner: Shape::Unit.into(),
    });
    check((
        Newtype(59),
        c"bytes".to_owned(),
        std::time::Duration::MAX,
        Ok::<u8, ()>(1),
    ));
    check(json!({ "a": [null, true, 1, -1, 1.5, "x", {}] }));
    let rest = [
        ("x", Loose::Float(f64::INFINITY)),
        ("y", Loose::Shape(Shape::Tuple(1, 'y'))),
    ];
    let rest = rest.map(|(key, value)| (key.to_owned(), value)).into();
    check(Tagged::One {
        address: [10, 0, 0, 1].into(),
        nested: Some(None),
        rest,
    });
    check(serde_json::value::to_raw_value(&[1, 2]).unwrap());
}

#[test]
fn a_type_may_change_as_it_could_under_json() {
    #[derive(Debug, PartialEq, Deserialize)]
    struct New {
        kept: f64,
        optional: Option<u8>,
        #[serde(default)]
        added: u8,
    }
    let new = carry(json!({ "dropped": [{ "a": null }], "kept": 1 }));
    assert_eq!(
        new,
        Ok(New {
            kept: 1.0,
            optional: None,
            added: 0
        })
    );
    assert_eq!(
        carry((1_u8, Some(2_u8), 3_u8)),
        Ok((Some(1_i64), 2_u8, Newtype(3)))
    );
    assert_eq!(carry(Some(Shape::Unit)), Ok(Shape::Unit));
    assert_eq!(carry([Some(1), None]), Ok::<Value, _>(json!([1, null])));
    assert!(carry::<u8>(256).unwrap_err().contains("expected u8"));
    assert!(
        carry::<Shape>(1)
            .unwrap_err()
            .contains("expected enum Shape")
    );
    assert!(
        carry::<(u8, u8)>([1, 2, 3])
            .unwrap_err()
            .contains("too many elements")
    );
}

/// Plugins that earlier releases built write this.
#[test]
fn format_1_is_read_and_written() {
    type Sample = (
        Shape,
        Shape,
        Option<u16>,
        Option<()>,
        [bool; 2],
        (),
        std::ffi::CString,
    );
    static SAMPLE: State<Option<Sample>> = State::new();
    crate::__state!("SAMPLE" SAMPLE Reloads);
    let saved = b"state 1\ns\x06SAMPLEb\x2E+[{s\x05Tuple[n\x01s\x01x;;{s\x07Newtype+d\x00;+u\xAC\x02-[tf;.b\x01z;";
    assert!(restore(saved).is_ok());
    let expected = (
        Shape::Tuple(-2, 'x'),
        Shape::Newtype(Some(0.0)),
        Some(300),
        None,
        [true, false],
        (),
        c"z".into(),
    );
    assert_eq!(*SAMPLE.lock(), Some(expected));
    let written = |write: &dyn Fn(&mut Output) -> bool| {
        let mut sent = Vec::new();
        let mut send = |part: &[u8]| sent.extend_from_slice(part);
        let mut output = Output::new(&mut send);
        assert!(write(&mut output));
        output.finish();
        sent
    };
    assert_eq!(written(&|output| save(output).is_ok()), saved);

    let alone = b"value 1\n+[{s\x05Tuple[n\x01s\x01x;;{s\x07Newtype+d\x00;+u\xAC\x02-[tf;.b\x01z;";
    let expected = SAMPLE.lock().take();
    assert!(restore_one(b"SAMPLE", alone).is_ok());
    assert_eq!(*SAMPLE.lock(), expected);
    assert_eq!(
        written(&|output| save_one(b"SAMPLE", output).is_ok()),
        alone
    );
    assert!(
        restore(b"state 2\n")
            .unwrap_err()
            .into_parts()
            .1
            .contains("newer replug")
    );
}
