//! Descriptors, from a registry's `.proto` text or from a descriptor set.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use prost_reflect::prost::encoding::decode_varint;
use prost_reflect::prost_types::{
    DescriptorProto, EnumDescriptorProto, FileDescriptorProto, UninterpretedOption,
};
use prost_reflect::{DescriptorPool, FileDescriptor, MessageDescriptor};

use crate::io::show::{excerpt, long_excerpt};
use crate::limits::{PROTOBUF_NESTING_MAX, SCHEMA_BYTES_MAX};
use crate::source::error::{Error, Reason};

/// Folders that a registry has built in, so that it lists no reference for their files. They hold
/// options, and types such as money and dates.
const BUILT_IN: [&str; 2] = ["confluent/", "google/type/"];

/// The one of those types that ids are written in, by Kafka Connect.
const DECIMAL: (&str, &str) = (
    "confluent/type/decimal.proto",
    "syntax = 'proto3'; package confluent.type; message Decimal { bytes value = 1; int32 scale = 3; }",
);
pub(super) const DECIMAL_NAME: &str = "confluent.type.Decimal";
/// It stands in for the other messages, of which nothing is known.
const EMPTY: (&str, &str) = ("google/protobuf/empty.proto", ".google.protobuf.Empty");
/// Fields of these types are dropped, since the names of their values are not known.
const BUILT_IN_ENUMS: [&str; 3] = [".CalendarPeriod", ".DayOfWeek", ".Month"];

/// Compiles `text`. Each of the `imports` is a name and its text, after those that it imports.
pub(in crate::source) fn compile<'a>(
    text: &'a str,
    imports: impl IntoIterator<Item = (&'a str, &'a str)>,
) -> Result<FileDescriptor, Error> {
    // No import can have this name.
    const ROOT: &str = "";
    let unusable =
        |cause: &dyn std::fmt::Display| Reason::UnusableSchema("Protobuf").detailed(cause);
    // It starts with Google's well-known types.
    let mut pool = DescriptorPool::global();
    for (name, text) in [DECIMAL].into_iter().chain(imports).chain([(ROOT, text)]) {
        let mut file = protox_parse::parse(name, text).map_err(|error| unusable(&error))?;
        let is_absent = |path: &String| {
            BUILT_IN.iter().any(|it| path.starts_with(it)) && pool.get_file_by_name(path).is_none()
        };
        simplify(&mut file, is_absent);
        pool.add_file_descriptor_proto(file).map_err(|error| unusable(&error))?;
    }
    pool.get_file_by_name(ROOT).ok_or_else(|| unusable(&"it has no file"))
}

/// Drops the imports that are absent, and all that may need them and is of no use in reading.
fn simplify(file: &mut FileDescriptorProto, is_absent: impl Fn(&String) -> bool) {
    let absent = file.dependency.iter().filter(|path| is_absent(path));
    let packages: Vec<_> =
        absent.filter_map(|path| Some(path.rsplit_once('/')?.0.replace('/', ".") + ".")).collect();
    file.dependency.retain(|path| !is_absent(path));
    if !packages.is_empty() && !file.dependency.iter().any(|path| path == EMPTY.0) {
        file.dependency.push(EMPTY.0.into());
    }
    // The indexes have moved. Making every import public can hide no type.
    file.public_dependency = (0..).take(file.dependency.len()).collect();
    (file.weak_dependency, file.service, file.options) = Default::default();
    file.source_code_info = None;
    file.enum_type.iter_mut().for_each(simplify_enum);
    file.message_type.iter_mut().for_each(|message| simplify_message(message, &packages));
}

/// The parser has limited the depth.
fn simplify_message(message: &mut DescriptorProto, absent_packages: &[String]) {
    message.field.retain_mut(|field| {
        field.options.iter_mut().for_each(|it| drop_custom(&mut it.uninterpreted_option));
        let name = field.type_name().trim_start_matches('.');
        if !absent_packages.iter().any(|package| name.starts_with(package)) || name == DECIMAL_NAME
        {
            return true;
        }
        let is_message = !BUILT_IN_ENUMS.iter().any(|it| name.ends_with(it));
        field.type_name = Some(EMPTY.1.into());
        is_message
    });
    // The parser adds a message for each map field. Confluent's indexes count only those in the text.
    message.nested_type.sort_by_key(|it| it.options.as_ref().is_some_and(|it| it.map_entry()));
    message.options.iter_mut().for_each(|it| drop_custom(&mut it.uninterpreted_option));
    message.oneof_decl.iter_mut().for_each(|oneof| oneof.options = None);
    message.enum_type.iter_mut().for_each(simplify_enum);
    message.nested_type.iter_mut().for_each(|nested| simplify_message(nested, absent_packages));
}

fn simplify_enum(enumeration: &mut EnumDescriptorProto) {
    enumeration.options.iter_mut().for_each(|it| drop_custom(&mut it.uninterpreted_option));
    enumeration.value.iter_mut().for_each(|value| value.options = None);
}

/// Protobuf's own options stay, since some change how a message is read.
fn drop_custom(options: &mut Vec<UninterpretedOption>) {
    options.retain(|option| !option.name.iter().any(|part| part.is_extension));
}

/// Takes Confluent's path to a message off the front of `input`: a count, and then that many indexes.
/// A count of 0 stands for the file's first message.
pub(in crate::source) fn indexed_message(
    file: &FileDescriptor,
    input: &mut &[u8],
) -> Option<MessageDescriptor> {
    // They are zigzag-encoded, so an odd one is negative.
    let mut next = || {
        let number = decode_varint(input).ok().filter(|number| number % 2 == 0)?;
        usize::try_from(number / 2).ok()
    };
    let count = next().filter(|&count| count <= PROTOBUF_NESTING_MAX)?;
    let top = file.messages().nth(if count == 0 { 0 } else { next()? })?;
    let message = (1..count).try_fold(top, |outer, _| outer.child_messages().nth(next()?))?;
    (!message.is_map_entry()).then_some(message)
}

/// Finds a message in a file that `protoc --include_imports --descriptor_set_out` has written.
pub(in crate::source) fn read_descriptor_set(
    path: &Path,
    name: &str,
) -> Result<MessageDescriptor, String> {
    let (mut bytes, file) = (Vec::new(), path.display());
    let read = File::open(path)
        .and_then(|it| it.take(SCHEMA_BYTES_MAX as u64 + 1).read_to_end(&mut bytes));
    if read.map_err(|cause| format!("{file} cannot be read: {cause}"))? > SCHEMA_BYTES_MAX {
        return Err(format!("{file} is longer than {SCHEMA_BYTES_MAX} bytes, which is the limit"));
    }
    let mut pool = DescriptorPool::global();
    pool.decode_file_descriptor_set(&bytes[..]).map_err(|cause| {
        format!(
            "{file} is not a whole descriptor set, as protoc --include_imports --descriptor_set_out \
             writes from .proto files ({})",
            long_excerpt(&cause.to_string()),
        )
    })?;
    pool.get_message_by_name(name).ok_or_else(|| {
        let own = pool.all_messages().filter(|it| !it.package_name().starts_with("google."));
        let names: Vec<_> = own.map(|message| message.full_name().to_owned()).collect();
        let (name, names) = (excerpt(name.as_bytes()), long_excerpt(&names.join(", ")));
        format!("{file} has no message {name}; give one with its package: {names}")
    })
}
