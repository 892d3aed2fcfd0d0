//! Plugins that are programs in any language.

pub mod executables;
mod goplugin;
mod grpc_types;
mod host_services;
mod server_faults;
mod servers;
