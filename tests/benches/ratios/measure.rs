//! Alternating runs, their medians, and the table that they are printed in.

use std::time::Instant;

/// Measurements of one thing, in seconds unless its row says otherwise.
#[derive(Clone, Default)]
pub struct Samples(pub Vec<f64>);

impl Samples {
    pub fn quantile(&self, share: f64) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[((sorted.len() - 1) as f64 * share).round() as usize]
    }

    pub fn median(&self) -> f64 {
        self.quantile(0.5)
    }
}

pub fn time(action: impl FnOnce()) -> f64 {
    let started = Instant::now();
    action();
    started.elapsed().as_secs_f64()
}

/// Takes one sample of each thing a round, so that drift in the machine meets all alike.
/// The first round only warms up.
pub fn alternate<const N: usize>(
    rounds: usize,
    mut round: impl FnMut(usize) -> [f64; N],
) -> [Samples; N] {
    let mut all = std::array::from_fn(|_| Samples::default());
    round(0);
    for index in 1..=rounds {
        all.iter_mut()
            .zip(round(index))
            .for_each(|(samples, sample)| samples.0.push(sample));
    }
    all
}

pub fn seconds(value: f64) -> String {
    match value.abs() {
        ..1e-6 => format!("{:.0} ns", value * 1e9),
        ..1e-3 => format!("{:.1} µs", value * 1e6),
        ..1.0 => format!("{:.1} ms", value * 1e3),
        _ => format!("{value:.2} s"),
    }
}

pub fn print_heading() {
    println!(
        "| Figure | replug: median (p95) | Baseline | Baseline: median (p95) | Ratio | Target |"
    );
    println!("|---|---|---|---|---|---|");
}

/// Prints a time that is to be at most `target` times its baseline.
pub fn at_most(
    target: f64,
    (figure, ours): (&str, &Samples),
    (baseline, theirs): (&str, &Samples),
) {
    let ratio = ours.median() / theirs.median();
    let cell = |samples: &Samples| {
        format!(
            "{} ({})",
            seconds(samples.median()),
            seconds(samples.quantile(0.95))
        )
    };
    let verdict = verdict(ratio <= target);
    println!(
        "| {figure} | {} | {baseline} | {} | {ratio:.2} | at most {target}: {verdict} |",
        cell(ours),
        cell(theirs)
    );
}

/// Prints the p95 of the row before, which is to be at most `target` times that of its baseline.
pub fn tail_at_most(target: f64, ours: &Samples, theirs: &Samples) {
    let (ours, theirs) = (ours.quantile(0.95), theirs.quantile(0.95));
    let (ratio, verdict) = (ours / theirs, verdict(ours / theirs <= target));
    let (ours, theirs) = (seconds(ours), seconds(theirs));
    println!("| The same, p95 | {ours} | | {theirs} | {ratio:.2} | at most {target}: {verdict} |");
}

/// Prints a rate that is to be at least `target` times its baseline. Its p95 is its slow end.
pub fn at_least(
    target: f64,
    (figure, ours): (&str, &Samples),
    (baseline, theirs): (&str, &Samples),
) {
    let ratio = ours.median() / theirs.median();
    let cell =
        |samples: &Samples| format!("{:.0} ({:.0})", samples.median(), samples.quantile(0.05));
    let verdict = verdict(ratio >= target);
    println!(
        "| {figure} | {} | {baseline} | {} | {ratio:.2} | at least {target}: {verdict} |",
        cell(ours),
        cell(theirs)
    );
}

fn verdict(holds: bool) -> &'static str {
    if holds { "holds" } else { "MISSED" }
}

/// Prints a figure that has a bound of its own, and no baseline.
pub fn bounded(figure: &str, measured: &str, target: &str, holds: bool) {
    println!(
        "| {figure} | {measured} | | | | {target}: {} |",
        verdict(holds)
    );
}
