//! Records a stream of server-sent events.

use crate::{Http, wait_for};
use serde_json::Value;
use std::io::{BufRead, BufReader};
use std::sync::{Arc, Mutex};

pub struct EventLog(Arc<Mutex<Vec<Value>>>);

impl EventLog {
    /// Each event's id is added to it as `_id`.
    pub fn follow(http: &Http, path: &str) -> Self {
        let response = http.open("GET", path, b"").unwrap();
        assert_eq!(response.status(), 200);
        let events = Arc::<Mutex<Vec<Value>>>::default();
        let recorded = events.clone();
        std::thread::spawn(move || {
            let mut event = Value::Null;
            for line in BufReader::new(response.into_body().into_reader())
                .lines()
                .map_while(Result::ok)
            {
                match line.split_once(": ") {
                    Some(("data", json)) => event = serde_json::from_str(json).unwrap(),
                    Some(("id", id)) => event["_id"] = id.into(),
                    None if !event.is_null() => recorded.lock().unwrap().push(event.take()),
                    _ => {}
                }
            }
        });
        Self(events)
    }

    pub fn all(&self) -> Vec<Value> {
        self.0.lock().unwrap().clone()
    }

    /// The types of the events about one plugin, in order.
    pub fn about(&self, name: &str) -> Vec<String> {
        let own = self.all().into_iter().filter(|event| event["name"] == name);
        own.map(|event| event["type"].as_str().unwrap().to_owned())
            .collect()
    }

    /// As [`Self::about`], but only the changes of what serves.
    pub fn changes(&self, name: &str) -> Vec<String> {
        let mut types = self.about(name);
        types.retain(|kind| ["add", "update", "remove"].contains(&&**kind));
        types
    }

    /// Waits for the `count`th event of a type about a plugin, counted from 1.
    #[track_caller]
    pub fn nth(&self, count: usize, kind: &str, name: &str) -> Value {
        wait_for(|| {
            let is_wanted = |event: &Value| {
                event["type"] == kind && event["name"].as_str().unwrap_or("") == name
            };
            let found = self.all().into_iter().filter(is_wanted).nth(count - 1);
            found.ok_or_else(|| format!("{kind} {count} of {name} after {:?}", self.about(name)))
        })
    }

    #[track_caller]
    pub fn first(&self, kind: &str, name: &str) -> Value {
        self.nth(1, kind, name)
    }
}
