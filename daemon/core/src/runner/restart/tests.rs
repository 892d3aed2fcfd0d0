//! A real process cannot be made to take long over being spawned, so these have a fake one.

use super::*;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc;
use tokio::sync::watch;

struct Fake {
    life: watch::Sender<Life>,
    inits: Arc<AtomicUsize>,
    /// Closes when it is dropped.
    _alive: mpsc::Sender<()>,
}

impl Process for Fake {
    const KIND: &str = "fake";
    const INIT: &str = "#[init]";
    const REFUSAL: &str = "";
    type Queued = ();

    fn request(
        &self,
        request: &Request<'_>,
        _: Payload<'_, ()>,
        _: Bounds,
        _: &mut dyn Sink,
    ) -> Result<Status, NoAnswer> {
        self.inits
            .fetch_add(usize::from(request.op == Op::INIT), SeqCst);
        Ok(Status::OK)
    }

    fn life(&self) -> watch::Receiver<Life> {
        self.life.subscribe()
    }

    fn kill(&self) {
        self.life
            .send_replace(Life::Explained("it was killed".into()));
    }
}

struct NoHost;

impl Host for NoHost {
    fn serve(&self, _: &Request<'_>, _: &mut Vec<u8>) -> Status {
        Status::ERROR
    }
    fn printed(&self, _: &str) {}
    fn commands_of(&self, _: &str) -> Option<Vec<String>> {
        None
    }
    fn lost_process(&self, _: Loss, _: &str) {}
    fn checkpoints(&self) -> io::Result<Vec<(String, File)>> {
        Ok(Vec::new())
    }
    fn is_exclusive(&self) -> bool {
        false
    }
    fn has_waited_for_others(&self, _: Instant) -> bool {
        false
    }
}

#[test]
fn a_replacement_that_is_being_spawned_at_a_stop_runs_no_init() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let _runtime = runtime.enter();
    let (inits, (spawning, spawns)) = (Arc::new(AtomicUsize::new(0)), mpsc::channel());
    let (go_on, permission) = mpsc::channel();
    let (counted, permission) = (inits.clone(), Mutex::new(permission));
    let spawn = Box::new(move || {
        let (life, (alive, ended)) = (watch::Sender::new(Life::Running), mpsc::channel());
        spawning.send((life.clone(), ended)).unwrap();
        permission.lock().recv().unwrap();
        Ok(Fake {
            life,
            inits: counted.clone(),
            _alive: alive,
        })
    });
    let bounds = Bounds {
        timeout: Duration::from_secs(60),
        max_size: 100,
    };
    go_on.send(()).unwrap();
    let supervisor = WorkerSupervisor::start(spawn, Arc::new(NoHost), bounds).unwrap();
    supervisor
        .request(&Request::new(Op::INIT, "", b""), bounds, &mut Vec::new())
        .unwrap();

    let (first, _) = spawns.recv().unwrap();
    first.send_replace(Life::Explained("it crashed".into()));
    let (_, second_ended) = spawns.recv().unwrap();
    drop(supervisor.stop());
    go_on.send(()).unwrap();
    second_ended.recv().unwrap_err();
    assert_eq!(inits.load(SeqCst), 1);
}
