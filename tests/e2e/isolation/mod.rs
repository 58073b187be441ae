//! The sandbox and the cache that rests on it, as seen through `belljar build`.

mod choices;
mod guarantees;
mod hidden;
mod host_files;
mod images;
mod real_tools;
mod rootfs;
mod running;
mod tools;
pub mod users;
mod view;
