//! From a save to the new answer.

use crate::measure::{alternate, at_most};
use crate::peer::Peer;
use crate::subjects::{ADDER, Live, Plain, fresh_edit};
use replug_tests::Project;

const CARGO: &str = "warm `cargo build`";

pub fn save_to_live() {
    let project = Project::with("p.rs", ADDER.file(0));
    let (mut live, plain, mut peer) = (
        Live::new(project.dev("plugins/p.rs")),
        Plain::new(&ADDER),
        Peer::start(),
    );
    let [ours, compile, own, back, cargo, theirs] = alternate(30, |_| {
        let (edit, before) = (fresh_edit(), live.daemon.metric("compile_seconds_total"));
        let ours = live.time(edit, || project.save("p.rs", ADDER.file(edit)));
        let compile = live.daemon.metric("compile_seconds_total") - before;
        let cargo = plain.time(edit);
        let back = live.time(0, || project.save("p.rs", ADDER.file(0)));
        [ours, compile, ours - compile, back, cargo, peer.time(edit)]
    });
    at_most(
        0.55,
        ("Save to new answer, the adder", &ours),
        (CARGO, &cargo),
    );
    at_most(0.7, ("The same", &ours), ("hot-lib-reloader", &theirs));
    at_most(
        0.12,
        ("replug's own share of that", &own),
        ("the compile", &compile),
    );
    at_most(
        0.15,
        ("Back to a version already built", &back),
        (CARGO, &cargo),
    );
}

/// The adder as `p`, among bystanders that are prebuilt, which spares compiling them. Each has its
/// own file and worker.
pub fn crowd(count: u32) -> Project {
    let project = Project::with("p.rs", ADDER.file(0));
    project.replug(&["build", "plugins/p.rs"]).ok();
    project.shell(&format!(
        "for n in $(seq 2 {count}); do cp p.so plugins/other$n.so; done"
    ));
    project
}

pub fn among_many() {
    let [(many, mut among_many), (few, mut among_few)] = [500, 5].map(|count| {
        let project = crowd(count);
        let live = Live::new(project.start(&[]));
        assert_eq!(
            live.daemon.metric(r#"plugins{status="ready"}"#),
            f64::from(count)
        );
        (project, live)
    });
    let [crowded, alone] = alternate(30, |_| {
        let (first, second) = (fresh_edit(), fresh_edit());
        [
            among_many.time(first, || many.save("p.rs", ADDER.file(first))),
            among_few.time(second, || few.save("p.rs", ADDER.file(second))),
        ]
    });
    at_most(
        1.15,
        ("One edit among 500 plugins", &crowded),
        ("one among 5", &alone),
    );
}
