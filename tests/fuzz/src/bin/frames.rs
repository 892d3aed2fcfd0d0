//! Any bytes as a worker's frame, and as what a frame carries that the SDK reads itself: saved
//! state, and the arguments of a call.
#![no_main]

#[path = "../../../../daemon/core/src/runner/worker/frame.rs"]
mod frame;

use replug_sdk::abi::{self, Op, Reply, Request, Status};
use replug_sdk::prelude::*;

#[state]
static V: State<Option<Result<Value, (u128, i128)>>> = State::new();

#[command]
fn echo(a: Value, b: Value) -> [Value; 2] {
    [a, b]
}

unsafe extern "C" {
    // SAFETY: the SDK, which is linked in, defines it with this type and never changes it.
    safe static replug_plugin: abi::Plugin;
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (mut payload, mut written) = (Vec::new(), Vec::new());
    if let Ok(head) = frame::read(&mut &*bytes, 1 << 16, &mut payload) {
        frame::write(
            &mut written,
            (head.code, head.context),
            &head.name,
            &payload,
        )
        .unwrap();
        assert!(bytes.starts_with(&written));
        assert_eq!(frame::peek(bytes), Some((written.len(), head.code)));
        let borrowed = frame::borrow(&written).unwrap();
        assert_eq!(
            (borrowed.context, borrowed.payload.get()),
            (head.context, &payload[..])
        );
    }

    let ask = |op, payload: &[u8]| {
        let mut answer = Vec::new();
        let status = (replug_plugin.invoke)(
            &Request::new(op, "echo", payload),
            &mut Reply::into(&mut answer),
        );
        assert!(status != Status::PANIC);
        (status == Status::OK).then_some(answer)
    };
    if ask(Op::RESTORE, bytes).is_some() {
        let saved = ask(Op::SAVE, b"").unwrap();
        ask(Op::RESTORE, &saved).unwrap();
        assert_eq!(ask(Op::SAVE, b""), Some(saved));
    }

    let answer = ask(Op::CALL, bytes);
    // serde_json is the judge of what the arguments were. It gives up at 128 deep.
    let expected = match serde_json::from_slice(bytes) {
        Ok(Value::Array(items)) if items.len() <= 2 => Some(json!([items.first(), items.get(1)])),
        Ok(Value::Object(named)) if named.keys().all(|key| key == "a" || key == "b") => {
            Some(json!([named.get("a"), named.get("b")]))
        }
        Ok(Value::Array(_) | Value::Object(_)) => None,
        Ok(single) => Some(json!([single, null])),
        Err(_) if bytes.trim_ascii().is_empty() => return,
        Err(error) if error.to_string().starts_with("recursion") => return,
        Err(_) => None,
    };
    assert_eq!(answer, expected.map(|value| value.to_string().into_bytes()));
});
