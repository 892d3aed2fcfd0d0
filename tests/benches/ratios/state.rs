//! How long calls wait while a large state is handed over.

use crate::measure::{Samples, alternate, at_most, time};
use replug_tests::{Daemon, Project, plugin};
use std::time::Duration;

/// 500,000 orders in a map, about 50 MB. Each edit adds a field to an order, or takes it away again.
fn orders(attribute: &str, edit: usize) -> String {
    let field = ["", "#[serde(default)] coupon: Option<u32>"][edit % 2];
    plugin(&format!(
        r#"#[derive(Default, Serialize, Deserialize)] struct Order {{ id: u64, note: String, {field} }}
        {attribute} static ORDERS: State<std::collections::HashMap<u64, Order>> = State::new();
        #[command] fn fill() {{
            let order = |id| Order {{ id, note: format!("{{id:080}}"), ..Order::default() }};
            ORDERS.lock().extend((0..500_000).map(|id| (id, order(id))));
        }}
        #[command] fn get() -> u64 {{ {} }}"#,
        edit % 2
    ))
}

/// The longest that a call takes while `reload` runs.
fn longest_wait(daemon: &Daemon, reload: impl FnOnce() + Send) -> f64 {
    // The checkpoint after the last reload has been written by then.
    std::thread::sleep(Duration::from_secs(2));
    std::thread::scope(|scope| {
        let (reloading, mut longest) = (scope.spawn(reload), 0.0_f64);
        while !reloading.is_finished() {
            longest = longest.max(time(|| drop(daemon.ask("p").ok())));
            std::thread::sleep(Duration::from_millis(5));
        }
        longest
    })
}

pub fn durable() {
    let nodes = ["#[state(durable)]", "#[state]"].map(|attribute| {
        let project = Project::with("p.rs", orders(attribute, 0));
        let daemon = project.start(&[]);
        daemon.call("p", "fill", "").ok();
        (attribute, project, daemon)
    });
    let [durable, plain]: [Samples; 2] = alternate(5, |_| {
        nodes
            .each_ref()
            .map(|(_, _, daemon)| longest_wait(daemon, || drop(daemon.reload("p"))))
    });
    at_most(
        3.0,
        ("Longest wait at a reload, 50 MB of durable state", &durable),
        ("the same, not durable", &plain),
    );
    let mut edit = 0;
    let [durable, plain]: [Samples; 2] = alternate(5, |_| {
        edit += 1;
        nodes.each_ref().map(|(attribute, project, daemon)| {
            longest_wait(daemon, || {
                project.save("p.rs", orders(attribute, edit));
                daemon.await_answer("p", edit % 2);
            })
        })
    });
    at_most(
        3.0,
        ("The same, when its type changes", &durable),
        ("the same, not durable", &plain),
    );
}
