//! Runs the real machine, the real storage logic and the real choice of scheduled runs in a simulated
//! world, through seeded sequences of faults. A failure prints its seed and a shrunk list of steps.
//!
//! `world` stands in for the driver and all around it, and `steps` has what can happen there. `model`
//! checks the invariants after each input, and `converge` that all comes right once the faults stop.

mod code;
mod converge;
mod disk;
mod model;
mod schedules;
mod steps;
mod world;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering};
use steps::{Action, Node};
use world::World;

const STEPS_IN_A_RUN: u64 = 100;

/// Gives the first invariant that has not held.
fn run(node: Node, steps: &[Action]) -> Result<(), String> {
    let run = AssertUnwindSafe(|| {
        let mut world = World::new(node);
        for step in steps {
            steps::take(&mut world, step);
        }
        converge::converge(&mut world);
    });
    catch_unwind(run).map_err(|panic| match panic.downcast::<String>() {
        Ok(message) => *message,
        Err(panic) => panic
            .downcast_ref::<&str>()
            .unwrap_or(&"a panic")
            .to_string(),
    })
}

/// Fails a run, without the noise that a panic would print at each try of `shrink`.
macro_rules! ensure {
    ($holds:expr, $($message:tt)+) => {
        if !$holds {
            std::panic::resume_unwind(Box::new(format!($($message)+)));
        }
    };
}
use ensure;

/// Leaves out ever smaller stretches of steps, for as long as the run still fails.
fn shrink(node: Node, mut steps: Vec<Action>) -> Vec<Action> {
    for length in [32, 16, 8, 4, 2, 1, 2, 1, 1] {
        for start in (0..steps.len()).rev() {
            let mut fewer = steps.clone();
            fewer.drain(start.min(steps.len())..steps.len().min(start + length));
            if run(node, &fewer).is_err() {
                steps = fewer;
            }
        }
    }
    steps
}

fn check_seed(seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    let node = Node::random(&mut random);
    let steps = steps::random_list(STEPS_IN_A_RUN, &mut random);
    if run(node, &steps).is_err() {
        let steps = shrink(node, steps);
        let (cause, shown) = (
            run(node, &steps).unwrap_err(),
            steps.iter().map(|step| format!("\n  {step:?}")),
        );
        panic!(
            "{cause}\nwith SIMULATION_SEED={seed}, on {node:?}, after{}",
            String::from_iter(shown)
        );
    }
}

/// Makes so many steps in all, on every core, from the seed in `SIMULATION_SEED` on.
fn simulate(steps: u64) {
    let first = std::env::var("SIMULATION_SEED").map_or(0, |seed| seed.parse().unwrap());
    let (next, end) = (AtomicU64::new(first), first + steps / STEPS_IN_A_RUN);
    let work = || {
        // After a failure the other threads stop too.
        scopeguard::defer! { next.store(end, Ordering::Relaxed) }
        let seeds = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        seeds.take_while(|seed| *seed < end).for_each(check_seed);
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().unwrap().get() {
            scope.spawn(work);
        }
    });
}

#[test]
fn the_invariants_hold_for_200_000_steps() {
    simulate(200_000);
}

#[test]
#[ignore = "it takes some minutes: run it with `tests/run --soak simulation`"]
fn the_invariants_hold_for_10_million_steps() {
    simulate(10_000_000);
}
