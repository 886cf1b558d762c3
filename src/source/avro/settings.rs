//! The settings of the apache-avro crate, which hold for the whole process.

use std::sync::Once;

use apache_avro::validator::{
    self, EnumSymbolNameValidator, RecordFieldNameValidator, SchemaNameValidator,
    SchemaNamespaceValidator,
};
use apache_avro::{AvroResult, util};

use crate::limits::{AVRO_BYTES_MAX, AVRO_NESTING_MAX};

/// The crate keeps the first settings that it uses, so this must come before any other call.
pub(in crate::source) fn configure_crate() {
    static CONFIGURED: Once = Once::new();
    CONFIGURED.call_once(|| {
        util::max_allocation_bytes(AVRO_BYTES_MAX);
        util::max_decode_recursion_depth(AVRO_NESTING_MAX);
        let _ = validator::set_schema_name_validator(Box::new(AnyName));
        let _ = validator::set_schema_namespace_validator(Box::new(AnyName));
        let _ = validator::set_record_field_name_validator(Box::new(AnyName));
        let _ = validator::set_enum_symbol_name_validator(Box::new(AnyName));
    });
}

/// Real writers break Avro's rules for names: with hyphens, or with no name at all, as Polars does.
struct AnyName;

impl SchemaNameValidator for AnyName {
    /// Returns where the name starts, after its namespace.
    fn validate(&self, name: &str) -> AvroResult<usize> {
        Ok(name.rfind('.').map_or(0, |dot| dot + 1))
    }
}

impl SchemaNamespaceValidator for AnyName {
    fn validate(&self, _: &str) -> AvroResult<()> {
        Ok(())
    }
}

impl RecordFieldNameValidator for AnyName {
    fn validate(&self, _: &str) -> AvroResult<()> {
        Ok(())
    }
}

impl EnumSymbolNameValidator for AnyName {
    fn validate(&self, _: &str) -> AvroResult<()> {
        Ok(())
    }
}
