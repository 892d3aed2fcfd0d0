//! From a save to the new answer.

use crate::measure::{alternate, at_most};
use crate::subjects::{ADDER, Live, Plain, fresh_edit};
use replug_tests::Project;

pub fn save_to_live() {
    let project = Project::with("p.rs", ADDER.file(0));
    let (mut live, plain) = (Live::new(project.start(&[])), Plain::new(&ADDER));
    let [ours, cargo] = alternate(30, |_| {
        let edit = fresh_edit();
        [live.time(edit, || project.save("p.rs", ADDER.file(edit))), plain.time(edit)]
    });
    at_most(1.25, ("Save to new answer, the adder", &ours), ("warm `cargo build`", &cargo));
}
