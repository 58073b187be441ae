//! The evaluator, compiled natively and run against a host in memory.
//!
//! `UPDATE_EXPECT=1 cargo test` rewrites the expected texts.

mod damage;
mod delegation;
mod exports;
mod expressions;
mod fake;
mod jst;
mod limits;
mod ninja;
mod targets;
