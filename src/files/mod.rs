//! Reads text files as people save them, and pipes as they are written.

pub mod capitals;
pub mod columns;
pub mod doubts;
pub mod factory;
pub mod file_session;
pub mod formats;
pub mod given;
pub mod inspect;
pub mod locate;
pub mod opening;
pub mod pipes;
pub mod renewal;
pub mod text;
pub mod text_table;
