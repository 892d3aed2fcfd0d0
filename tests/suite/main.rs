//! Black-box tests of the real binary with real cargo, in one executable so that it links once.

mod access;
mod building;
mod bus;
mod cli;
mod config;
mod consul;
mod consul_access;
mod consul_outages;
mod deploying;
mod editing;
mod examples;
mod fan_out;
mod formats;
mod http;
mod library;
mod limits;
mod manifest;
mod running;
mod sdk;
mod service;
mod services;
mod settings;
mod signatures;
mod state;
mod unloading;
mod watching;
