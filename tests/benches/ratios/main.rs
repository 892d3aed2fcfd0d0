//! Measures each figure beside its baseline, in one run, and prints a Markdown table.
//! Arguments select figures by name, and `--soak` adds the long ones.

mod calls;
mod fleet;
mod load;
mod measure;
mod mix;
mod peer;
mod published;
mod push;
mod python;
mod reload;
mod servers;
mod simulated;
mod soak;
mod start;
mod state;
mod streams;
mod subjects;
mod subsecond;
mod twins;
mod web;

type Figures = &'static [(&'static str, fn())];

const FIGURES: Figures = &[
    ("save", reload::save_to_live),
    ("mix-blog", mix::application),
    ("mix-large", mix::large_plugin),
    ("mix-semver", mix::semver),
    ("mix-json", mix::json),
    ("mix-other", mix::other_situations),
    ("mix-release", mix::optimised),
    ("crowd", reload::among_many),
    ("cold", start::empty_cache),
    ("restart", start::cached_plugins),
    ("typed", calls::in_process),
    ("worker", calls::to_a_worker),
    ("http", calls::over_http),
    ("swaps", calls::during_swaps),
    ("durable", state::durable),
    ("web", web::requests),
    ("streams", streams::all),
    ("web-edit", web::edit),
    ("servers", python::calls),
    ("consul", fleet::put_to_live),
    ("idle-node", fleet::idle_requests),
];

const SOAKS: Figures = &[
    ("idle", soak::idle),
    ("idle-crowd", soak::idle_crowd),
    ("edited", mix::call_after_edits),
    ("reloads", soak::reloads),
    ("kills", soak::kills),
    ("fleet", fleet::twenty_daemons),
    ("push-real", push::to_daemons),
    ("push-simulated", push::to_simulated_nodes),
    ("fuzz", soak::fuzz),
];

/// These run only when named, as they need a tool that the tests do not install.
const OPTIONAL: Figures = &[("subsecond", subsecond::blog)];

fn main() {
    replug::run_worker_if_asked();
    servers::serve_if_asked();
    simulated::simulate_if_asked();
    let (flags, wanted): (Vec<_>, Vec<_>) = std::env::args()
        .skip(1)
        .partition(|word| word.starts_with('-'));
    let all = [FIGURES, SOAKS, OPTIONAL].concat();
    let names = Vec::from_iter(all.iter().map(|(name, _)| *name));
    assert!(
        wanted.iter().all(|name| names.contains(&&**name)),
        "the figures are {names:?}"
    );
    let by_default = if flags.iter().any(|flag| flag == "--soak") {
        FIGURES.len() + SOAKS.len()
    } else {
        FIGURES.len()
    };
    measure::print_heading();
    for (index, (name, figure)) in all.into_iter().enumerate() {
        if wanted.iter().any(|word| word == name) || (wanted.is_empty() && index < by_default) {
            figure();
        }
    }
}
