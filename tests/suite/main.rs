//! Black-box tests of the real binary with real cargo, in one executable so that it links once.

mod authors;
mod builds;
mod calls;
mod daemon;
mod embedding;
mod layers;
mod lifecycle;
mod nodes;
mod released;
mod runners;
mod security;
mod sources;
mod web;
