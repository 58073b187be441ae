//! Set-ups against real archives, real git and servers on loopback.

mod archivers;
mod archives;
mod cache;
mod configuration;
mod fixture;
mod git;
mod links;
mod network;
mod server;
