//! What a call costs.

use crate::load;
use crate::measure::{Samples, alternate, at_least, at_most, time};
use crate::servers::Server;
use crate::subjects::{ADDER, Live};
use replug::{Isolation, Replug};
use replug_tests::Project;
use std::hint::black_box;
use std::io::{Read, Write};
use std::time::Duration;

const ROUND: Duration = Duration::from_secs(1);

fn host(project: &Project, isolation: Isolation) -> Replug {
    let builder = Replug::builder()
        .watch(project.path("plugins"))
        .cache_dir(&project.cache);
    let replug = builder.isolation(isolation).start().unwrap();
    replug.ready().unwrap();
    replug
}

/// The time of one call, averaged over `count`.
fn each(count: u64, mut call: impl FnMut(u64) -> u64) -> f64 {
    time(|| (0..count).for_each(|x| assert_eq!(call(black_box(x)), x + 2))) / count as f64
}

pub fn in_process() {
    const COUNT: u64 = 300_000;
    let project = Project::with("p.rs", ADDER.file(0));
    let replug = host(&project, Isolation::InProcess);
    let plugin = replug.plugin("p").unwrap();
    let call = |x| plugin.call("get", (x, 2)).unwrap();
    let serde = |x| {
        let (x, y): (u64, u64) =
            serde_json::from_slice(&black_box(serde_json::to_vec(&(x, 2)).unwrap())).unwrap();
        serde_json::from_slice(&black_box(serde_json::to_vec(&(x + y)).unwrap())).unwrap()
    };
    let on_two = |call: &(dyn Fn(u64) -> u64 + Sync)| {
        std::thread::scope(|scope| {
            [(); 2]
                .map(|()| scope.spawn(|| each(COUNT, call)))
                .map(|thread| thread.join().unwrap())
                .iter()
                .sum::<f64>()
                / 2.0
        })
    };
    let [ours, theirs, ours_on_two, theirs_on_two] = alternate(20, |_| {
        [
            each(COUNT, call),
            each(COUNT, serde),
            on_two(&call),
            on_two(&serde),
        ]
    });
    at_most(
        2.0,
        ("Typed in-process call", &ours),
        ("its serde_json alone", &theirs),
    );
    at_most(
        2.0,
        ("The same, on each of 2 threads", &ours_on_two),
        ("its serde_json on 2 threads", &theirs_on_two),
    );
}

pub fn to_a_worker() {
    let project = Project::with("p.rs", ADDER.file(0));
    let replug = host(&project, Isolation::Process);
    let (mut socket, theirs) = std::os::unix::net::UnixStream::pair().unwrap();
    let _echo = Server::start("echo", theirs);
    let mut round_trip = |x| {
        socket
            .write_all(&[0; 32])
            .and_then(|()| socket.read_exact(&mut [0; 32]))
            .unwrap();
        x + 2
    };
    let [ours, theirs] = alternate(30, |_| {
        [
            each(5000, |x| replug.call("p", "get", (x, 2)).unwrap()),
            each(5000, &mut round_trip),
        ]
    });
    replug.shutdown();
    at_most(
        2.0,
        ("Call to a worker", &ours),
        ("a Unix-socket round trip", &theirs),
    );
}

pub fn over_http() {
    let projects = [(); 2].map(|()| Project::with("p.rs", ADDER.file(0)));
    let (near, far) = (
        projects[0].start_in("in-process"),
        projects[1].start_in("process"),
    );
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let bare = listener.local_addr().unwrap().to_string();
    let _axum = Server::start("axum", listener);
    let rate =
        |address: &String| load::calls(address, 32, ROUND).0.len() as f64 / ROUND.as_secs_f64();
    let [near, far, bare] = alternate(7, |_| [&near.address, &far.address, &bare].map(rate));
    at_least(
        0.8,
        ("HTTP calls a second, in-process", &near),
        ("a bare axum handler", &bare),
    );
    at_least(
        0.45,
        ("HTTP calls a second, through a worker", &far),
        ("a bare axum handler", &bare),
    );
}

pub fn during_swaps() {
    ["in-process", "process"]
        .into_iter()
        .for_each(during_swaps_in);
}

fn during_swaps_in(mode: &str) {
    let project = Project::with("p.rs", ADDER.file(0));
    let mut live = Live::new(project.start_in(mode));
    let address = live.daemon.address.clone();
    let p99 = || load::calls(&address, 8, ROUND).quantile(0.99);
    let [swapping, calm]: [Samples; 2] = alternate(15, |_| {
        let swapping = std::thread::scope(|scope| {
            let calls = scope.spawn(p99);
            while !calls.is_finished() {
                for edit in [1, 0] {
                    live.time(edit, || project.save("p.rs", ADDER.file(edit)));
                    std::thread::sleep(Duration::from_millis(90));
                }
            }
            calls.join().unwrap()
        });
        [swapping, p99()]
    });
    at_most(
        2.0,
        (
            &format!("p99 of calls during 10 swaps a second, {mode}"),
            &swapping,
        ),
        ("p99 without swaps", &calm),
    );
}
