//! A plugin with a place in the web console. `Cargo.toml` declares it; `list.html` is the page.

use replug_sdk::prelude::*;

#[derive(Clone, Serialize, Deserialize)]
struct Task {
    text: String,
    done: bool,
}

#[derive(Deserialize)]
struct Settings {
    heading: String,
    limits: Limits,
}

#[derive(Deserialize)]
struct Limits {
    open: usize,
}

#[state]
static TASKS: State<Vec<Task>> = State::new();

/// The heading and the tasks.
#[command]
fn list() -> Result<Value> {
    let Settings { heading, .. } = host::settings()?;
    Ok(json!({ "heading": heading, "tasks": *TASKS.lock() }))
}

/// Adds a task.
#[command]
fn add(text: String) -> Result<()> {
    let Settings { limits, .. } = host::settings()?;
    change(|tasks| {
        if tasks.iter().filter(|task| !task.done).count() >= limits.open {
            return Err("too many tasks are open: finish one first".into());
        }
        tasks.push(Task { text, done: false });
        Ok(())
    })
}

/// Marks a task, counted from 0, as finished or not.
#[command]
fn mark(index: usize, done: bool) -> Result<()> {
    change(|tasks| {
        tasks.get_mut(index).ok_or("there is no such task")?.done = done;
        Ok(())
    })
}

/// Removes the finished tasks.
#[command]
fn tidy() -> Result<()> {
    change(|tasks| {
        tasks.retain(|task| !task.done);
        Ok(())
    })
}

/// Makes a change, and tells every open page of it.
fn change(edit: impl FnOnce(&mut Vec<Task>) -> Result<()>) -> Result<()> {
    edit(&mut TASKS.lock())?;
    host::publish("tasks.changed", ())
}
