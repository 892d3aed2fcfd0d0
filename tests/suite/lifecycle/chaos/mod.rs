//! A real daemon goes through random faults, and is checked against a model after each of them.
//!
//! `CHAOS_SEED` chooses another sequence. A failure prints the seed and the steps so far.

mod plugins;
mod steps;
mod world;

use replug_tests::*;
use world::World;

/// Runs at least `length` steps, and gives their number.
fn run(seed: u64, mode: &'static str, length: usize) -> usize {
    struct Trail(String);
    impl Drop for Trail {
        fn drop(&mut self) {
            if std::thread::panicking() {
                eprintln!("{}", self.0);
            }
        }
    }
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut trail = Trail(format!("the seed was {seed}, {mode}, with these steps:"));
    let (mut world, mut count) = (World::new(mode), 0);
    world.check();
    while count < length {
        for step in steps::deck(&mut rng, mode, soak_or(4, 1)) {
            count += 1;
            trail.0 += &format!("\n{count:5} {step:?}");
            world.take(step);
            world.check();
        }
    }
    count
}

/// The long form runs several daemons side by side, as each spends much of its time waiting.
fn check(mode: &'static str, daemons: u64) {
    let seed = std::env::var("CHAOS_SEED").map_or(7584, |seed| seed.parse().unwrap());
    let (daemons, length) = soak_or((daemons, 625), (1, 1));
    let steps: usize = std::thread::scope(|scope| {
        let runs = Vec::from_iter(
            (0..daemons).map(|index| scope.spawn(move || run(seed + index, mode, length))),
        );
        runs.into_iter().map(|run| run.join().unwrap()).sum()
    });
    println!("{steps} steps passed from the seed {seed}, {mode}");
}

#[test]
fn workers_come_through_any_sequence_of_faults() {
    check("process", 6);
}

#[test]
fn in_process_plugins_come_through_any_sequence_of_faults() {
    check("in-process", 2);
}
