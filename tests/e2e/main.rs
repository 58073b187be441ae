//! End-to-end tests of the built program. One binary, so that it is linked once.

#[path = "../project.rs"]
mod project;

mod absent;
mod audit;
mod building;
mod command;
mod command_line;
mod compatible;
mod crashes;
mod daily;
mod diff;
mod editors;
mod example;
mod exports;
mod faults;
mod full_disk;
mod gc;
mod healing;
mod incremental;
mod investigating;
mod isolation;
mod jst;
mod limits;
mod links;
mod lock;
mod lock_against_justbuild;
mod newcomers;
mod ninja;
mod provenance;
mod reads;
mod real_projects;
mod rebuild;
mod released_formats;
mod remote;
mod repos;
mod repos_add;
mod repos_as_just_mr;
mod roots;
mod sbom;
mod services;
mod signing;
mod sources;
mod tree_overlay_tutorial;
mod tutorials;
