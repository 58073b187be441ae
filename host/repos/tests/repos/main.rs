//! Set-ups against real archives, real git and servers on loopback.

mod archivers;
mod archives;
mod cache;
mod configuration;
mod curl;
mod fixture;
mod git;
mod links;
mod network;
mod server;
