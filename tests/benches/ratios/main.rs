//! Measures each figure beside its baseline, in one run. Arguments select figures by name.

mod fleet;
mod measure;
mod reload;
mod subjects;

const FIGURES: &[(&str, fn())] = &[
    ("save", reload::save_to_live),
    ("consul", fleet::put_to_live),
    ("idle-node", fleet::idle_requests),
];

fn main() {
    let wanted = Vec::from_iter(std::env::args().skip(1).filter(|word| !word.starts_with('-')));
    let names = Vec::from_iter(FIGURES.iter().map(|(name, _)| *name));
    assert!(wanted.iter().all(|name| names.contains(&&**name)), "the figures are {names:?}");
    measure::print_heading();
    for (name, figure) in FIGURES {
        if wanted.is_empty() || wanted.iter().any(|word| word == name) {
            figure();
        }
    }
}
