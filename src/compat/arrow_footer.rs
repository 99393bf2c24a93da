//! Reads the schema of a remote Arrow file from its footer.
//!
//! DataFusion looks for it right after the magic number, and so fails on the padded files that it writes itself.

use arrow::datatypes::Schema;
use arrow::ipc::convert::fb_to_schema;
use arrow::ipc::reader::read_footer_length;
use arrow::ipc::root_as_footer;
use datafusion::common::Result;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt};

/// The footer's length and the magic number, with which a file ends.
const TRAILER_BYTES: u64 = 10;

/// The merged schema of `files`; `None` if one has no footer, as in Arrow's stream format.
pub async fn schema_from_footers(store: &dyn ObjectStore, files: &[ObjectMeta]) -> Result<Option<Schema>> {
    let mut schemas = Vec::new();
    for ObjectMeta { location, size, .. } in files {
        let end = size.saturating_sub(TRAILER_BYTES);
        let trailer = store.get_range(location, end..*size).await?;
        let length = trailer.as_ref().try_into().ok().and_then(|trailer| read_footer_length(trailer).ok());
        let Some(start) = length.and_then(|length| end.checked_sub(length as u64)) else { return Ok(None) };
        let footer = store.get_range(location, start..end).await?;
        let Some(schema) = root_as_footer(&footer).ok().and_then(|footer| footer.schema()) else { return Ok(None) };
        schemas.push(fb_to_schema(schema));
    }
    Ok(Some(Schema::try_merge(schemas)?))
}
