//! Tests of the library that run no action, and so need no other process.

#[path = "../project.rs"]
mod project;

mod mistakes;
mod requests;
