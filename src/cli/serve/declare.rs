//! The macro that makes a flag, a variable and a config key out of one declaration.

/// Declares a group of settings, as a struct of clap's with the methods `read`, `or` and `apply`.
///
/// ```text
/// /// The text for --help
/// drain_timeout: Option<Duration> as "DURATION", number = parse::duration => Config;
/// ```
///
/// That gives `--drain-timeout DURATION`, `BLOOMGATE_DRAIN_TIMEOUT`, and `drain_timeout` in the
/// file's `[server]`. With `=> Config`, a value replaces the default in that struct's field of the
/// same name. Before it comes one of:
///
/// - `parse = F`: `F` parses both the flag's value and the key's.
/// - `number = F`: the same, but a value such as `-5s` reaches `F` and is not taken for a flag.
/// - `read = F`: clap parses the flag as any `#[arg]` says, and `F(table, key)` reads the key.
macro_rules! settings {
    (
        $(#[$group_attribute:meta])*
        struct $Group:ident for $Config:ty {$(
            $(#[$attribute:meta])*
            $visibility:vis $name:ident: $type:ty $(as $value_name:literal)?
            $(, parse = $parse:path)? $(, number = $number:path)? $(, read = $read:path)?
            $(=> $Target:ident)?;
        )*}
    ) => {
        #[derive(Clone, Debug, Default, PartialEq, clap::Args)]
        $(#[$group_attribute])*
        pub(super) struct $Group {$(
            #[arg(long, env = super::declare::variable(stringify!($name)))]
            #[arg($(value_name = $value_name,)? $(value_parser = $parse)?)]
            $(#[arg(value_parser = $number, allow_hyphen_values = true)])?
            $(#[$attribute])*
            $visibility $name: $type,
        )*}

        impl $Group {
            /// Takes this group's keys out of a config file's `[server]`.
            pub(super) fn read(table: &mut Table<'_>) -> Self {
                Self {$(
                    $($name: table.value(stringify!($name), $parse),)?
                    $($name: table.value(stringify!($name), $number),)?
                    $($name: $read(table, stringify!($name)),)?
                )*}
            }

            /// These settings, and `file`'s where these have none.
            pub(super) fn or(self, file: Self) -> Self {
                Self {$( $name: super::declare::flag_or_file(self.$name, file.$name), )*}
            }

            fn apply(self, config: &mut $Config) {
                $($(if let Some(value) = self.$name {
                    let $Target { $name: field, .. } = config;
                    *field = value.into();
                })?)*
            }
        }
    };
}
pub(super) use settings;

/// The name of a setting's environment variable, which clap needs for the life of the process.
pub(super) fn variable(setting: &str) -> &'static str {
    format!("BLOOMGATE_{}", setting.to_uppercase()).leak()
}

/// The value from a flag or a variable if there is one, and otherwise the config file's.
pub(super) fn flag_or_file<T: Default + PartialEq>(flag: T, file: T) -> T {
    if flag == T::default() { file } else { flag }
}
