//! Tests of the library that run no action, and so need no other process.

#[path = "../project.rs"]
mod project;

mod limits;
mod mistakes;
mod requests;
