//! All that is drawn for people, and the files that follow a build for their tools.

pub mod audit;
pub mod console;
pub mod junit;
pub mod profile;
pub mod relay;
pub mod results;
mod screen;
pub mod status;
pub mod trace;
pub mod verbose;
pub mod verify;
pub mod why;
