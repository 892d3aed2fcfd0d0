//! Any bytes as a bundle, and as keys and values under a prefix, with a zero byte after each.
#![no_main]

use replug_watcher::{Snapshot, SourceLimits, bundle, consul, paths};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(snapshot) = bundle::decode(bytes, SourceLimits::default()) {
        assert!(snapshot.files().all(|(path, _)| paths::is_valid(path)));
        round_trip(&snapshot);
    }
    let parts = Vec::from_iter(bytes.split(|byte| *byte == 0));
    let entries = parts
        .chunks_exact(2)
        .map(|pair| (String::from_utf8_lossy(pair[0]).into(), pair[1].to_vec()));
    for snapshot in consul::plain_plugins(entries).plugins.values().flatten() {
        assert!(snapshot.files().all(|(path, _)| paths::is_inside(path)));
        round_trip(snapshot);
    }
});

fn round_trip(snapshot: &Snapshot) {
    let again = bundle::decode(&bundle::encode(snapshot), SourceLimits::NONE).unwrap();
    assert_eq!(
        (again.revision(), again.signed_at()),
        (snapshot.revision(), snapshot.signed_at())
    );
}
