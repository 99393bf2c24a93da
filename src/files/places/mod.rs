//! Finds the files of a table, on this machine or in an object store.
//!
//! | File | Job |
//! |---|---|
//! | `locate` | Turns a location into a `Place`: a file, a folder or a pattern, in some store. Start here. |
//! | `listing` | Lists the `DataFile`s that a place has at the moment. |
//! | `selection` | Says which paths below a folder count. |
//! | `table_formats` | Recognizes Delta, Iceberg and Hudi tables, whose files must not be read one by one. |
//! | `partition_keys` | Makes columns of folders such as `year=2024/`, and prunes files by them. |
//! | `data_file`, `file_types` | Read one file's bytes, and tell its format by its name. |

pub mod data_file;
pub mod file_types;
pub mod listing;
pub mod locate;
pub mod partition_keys;
pub mod selection;
pub mod table_formats;
