//! How users name targets, and which targets a repository has.

pub mod label;
pub mod listing;
pub mod selection;
