//! Embeds replug. Run `cargo run --example embed -- plugins`, then edit `plugins/add.rs`.

use replug::{Event, Replug};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let directory = std::env::args().nth(1).unwrap_or("plugins".into());
    let replug = Replug::builder().watch(directory).start()?;
    for event in replug.subscribe() {
        match event {
            Event::Scan(_) | Event::Add(_) | Event::Update(_) => {
                println!("1 + 2 = {}", replug.call::<i64>("add", "add", (1, 2))?);
            }
            Event::Failed(plugin) => eprintln!("{}", plugin.info().error.as_deref().unwrap_or("")),
            Event::Remove(plugin) if plugin.name() == "add" => break,
            _ => {}
        }
    }
    replug.shutdown();
    Ok(())
}
