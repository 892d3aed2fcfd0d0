//! Both ends of a batch over real sockets, with threads in the place of a worker.

use super::*;
use replug_sdk::abi::Op;
use std::sync::mpsc;

const BOUNDS: Bounds = Bounds {
    timeout: Duration::from_secs(60),
    max_size: 1 << 20,
};

type Outcome = Option<Result<Vec<u8>, AskError>>;

struct Rig {
    batches: Batches,
    connections: Connections,
    /// The payloads of the calls that have begun.
    begun: Arc<Mutex<Vec<u8>>>,
    /// Each message lets one `wait` end.
    release: mpsc::Sender<()>,
}

impl Rig {
    fn new() -> Self {
        let ((ours, theirs), (release, released)) = (UnixStream::pair().unwrap(), mpsc::channel());
        let (begun, released) = (Arc::<Mutex<Vec<u8>>>::default(), Mutex::new(released));
        let log = begun.clone();
        let answer = Arc::new(move |request: &Request<'_>, reply: &mut dyn Sink| {
            log.lock().extend(request.payload.get());
            match request.name.get() {
                b"wait" => released.lock().recv().unwrap_or_default(),
                b"crash" => std::panic::resume_unwind(Box::new(())),
                b"slow" => std::thread::sleep(MAX_WAIT_IN_BATCH / 3),
                _ => {}
            }
            let length = length_of_answer(request.name.get());
            reply.write(&request.payload.get().repeat(length));
            Status::OK
        });
        std::thread::spawn(move || {
            let next = |from: &dyn AsFd| wire::receive_file(from, RecvFlags::empty()).ok()?;
            while let Some(connection) = next(&theirs) {
                let (notifier, answer) = (next(&connection.file).unwrap().file, answer.clone());
                std::thread::spawn(move || serve(connection.file, notifier.into(), &*answer));
            }
        });
        Self {
            batches: Batches::default(),
            connections: Connections::new(ours),
            begun,
            release,
        }
    }

    /// Each call's payload is its number.
    fn queue(&self, names: &[&str]) -> Vec<Arc<Call>> {
        self.begun.lock().clear();
        let queue = |(number, name): (u8, &&str)| {
            let payload = [number];
            self.batches.queue(&Request::new(Op::CALL, name, &payload))
        };
        (0..).zip(names).map(queue).collect::<Option<_>>().unwrap()
    }

    fn finish(&self, call: &Arc<Call>) -> Outcome {
        let mut answer = Vec::new();
        let batches = &self.batches;
        let status = batches.finish(call, &self.connections, BOUNDS, &mut answer)?;
        Some(status.map(|_| answer))
    }

    /// A batch whose first two calls have begun in time. On a busy machine one may close sooner.
    fn with_two_begun(names: &[&str]) -> (Self, Vec<Arc<Call>>) {
        for _ in 0..10_000 {
            let rig = Self::new();
            let calls = rig.queue(names);
            rig.batches.send_if_queued(&calls[0], &rig.connections);
            let is_second_running = matches!(*calls[1].0.lock(), Progress::Running(..));
            if is_second_running && rig.begun.lock().len() == 2 {
                return (rig, calls);
            }
        }
        panic!("no batch got that far");
    }
}

fn length_of_answer(name: &[u8]) -> usize {
    if name == b"large" { 300_000 } else { 1 }
}

#[test]
fn a_call_has_its_own_answer_or_has_not_run() {
    let (rig, mut random) = (Rig::new(), fastrand::Rng::with_seed(7584));
    let (mut answered, mut unsent) = (0, 0);
    for _ in 0..200 {
        let kinds = ["quick", "quick", "quick", "quick", "slow", "large"];
        let count = random.usize(1..40);
        let names = Vec::from_iter((0..count).map(|_| random.choice(kinds).unwrap()));
        let (calls, mut order) = (rig.queue(&names), Vec::from_iter(0..count));
        random.shuffle(&mut order);
        let mut ran = Vec::new();
        for number in order {
            let Some(outcome) = rig.finish(&calls[number]) else {
                unsent += 1;
                continue;
            };
            let expected = vec![number as u8; length_of_answer(names[number].as_bytes())];
            assert!(outcome.is_ok_and(|answer| answer == expected));
            ran.push(number as u8);
        }
        answered += ran.len();
        let mut begun = rig.begun.lock().clone();
        begun.sort();
        ran.sort();
        assert_eq!(begun, ran);
    }
    assert!(answered > 0 && unsent > 0, "{answered} and {unsent}");
}

#[test]
fn a_call_that_hangs_holds_up_neither_earlier_nor_later_ones() {
    let (rig, calls) = Rig::with_two_begun(&["quick", "wait", "quick"]);
    assert!(matches!(rig.finish(&calls[0]), Some(Ok(answer)) if answer == [0]));
    assert!(rig.finish(&calls[2]).is_none());
    rig.release.send(()).unwrap();
    assert!(matches!(rig.finish(&calls[1]), Some(Ok(answer)) if answer == [1]));
    assert_eq!(*rig.begun.lock(), [0, 1]);
}

#[test]
fn a_crash_costs_only_the_call_that_was_running() {
    let (rig, calls) = Rig::with_two_begun(&["quick", "crash", "quick"]);
    assert!(matches!(rig.finish(&calls[0]), Some(Ok(answer)) if answer == [0]));
    let crashed = rig.finish(&calls[1]);
    assert!(matches!(crashed, Some(Err(AskError::Unanswered(_)))));
    assert!(rig.finish(&calls[2]).is_none());
}
