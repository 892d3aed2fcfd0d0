//! Building a plugin as cargo would.

mod as_cargo;
mod building;
mod cache;
mod exact;
mod loading;
mod notices;
mod prebuilt;
mod projects;
mod quick;
mod shortages;
