//! Holds `src/` to its layers: see "Layers" in `docs/architecture.md`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use syn::punctuated::Punctuated;
use syn::visit::{self, Visit};
use syn::{Expr, ItemMod, ItemUse, Macro, Token, UseTree, Visibility};

/// Each may use only those before it.
const LAYERS: [&str; 13] = [
    "limits", "bloom", "filter", "model", "io", "store", "source", "proto", "client", "bindings",
    "service", "server", "cli",
];
/// The crates and the layers that know gRPC.
const WIRE: [&str; 7] = ["tonic", "h2", "http", "prost", "prost_types", "proto", "client"];
/// The only modules that may use those.
const WIRED: [&str; 7] =
    ["io::object_store", "proto", "client", "bindings", "service::forward", "server", "cli"];

/// A path from the crate's root, such as `["store", "local", "wal"]`.
type Module = Vec<String>;

/// What one file mentions, outside its tests. Paths are as they are written.
#[derive(Default)]
struct File {
    /// The names that its `use` items bring in.
    imports: BTreeMap<String, Vec<String>>,
    /// All paths but those that it only re-exports.
    paths: Vec<Vec<String>>,
}

impl File {
    fn import(&mut self, mut path: Vec<String>, tree: &UseTree, is_export: bool) {
        let (ident, name) = match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.import(path, &step.tree, is_export);
            }
            UseTree::Group(group) => {
                return group.items.iter().for_each(|it| self.import(path.clone(), it, is_export));
            }
            UseTree::Glob(_) => return self.paths.push(path),
            UseTree::Name(leaf) => (&leaf.ident, None),
            UseTree::Rename(leaf) => (&leaf.ident, Some(leaf.rename.to_string())),
        };
        if ident != "self" {
            path.push(ident.to_string());
        }
        if !is_export {
            self.paths.push(path.clone());
        }
        self.imports.insert(name.unwrap_or_else(|| path.last().unwrap().clone()), path);
    }
}

impl Visit<'_> for File {
    fn visit_item_use(&mut self, item: &ItemUse) {
        self.import(Vec::new(), &item.tree, !matches!(item.vis, Visibility::Inherited));
    }

    fn visit_item_mod(&mut self, item: &ItemMod) {
        if item.ident != "tests" {
            visit::visit_item_mod(self, item);
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        if path.segments.len() > 1 {
            self.paths.push(path.segments.iter().map(|it| it.ident.to_string()).collect());
        }
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &Macro) {
        let arguments = call.parse_body_with(Punctuated::<Expr, Token![,]>::parse_terminated);
        arguments.iter().flatten().for_each(|argument| self.visit_expr(argument));
    }
}

struct Tree(BTreeMap<Module, File>);

impl Tree {
    /// Takes each file's path below `src/`, and its text.
    fn parse<'a>(files: impl IntoIterator<Item = (&'a str, &'a str)>) -> Self {
        let parse = |(path, text): (&str, &str)| {
            let steps = path.trim_end_matches(".rs").split('/');
            let module = steps.filter(|step| !["mod", "lib"].contains(step)).map(Into::into);
            let mut file = File::default();
            file.visit_file(&syn::parse_file(text).unwrap());
            (module.collect(), file)
        };
        Self(files.into_iter().map(parse).collect())
    }

    /// The file that defines what `path` names in `from`, through any re-exports. The error is the
    /// first name of a path that leads out of the crate.
    fn resolve(&self, from: &Module, path: &[String]) -> Result<Module, String> {
        let mut module = from.clone();
        for (index, step) in path.iter().enumerate() {
            let child = [&module[..], std::slice::from_ref(step)].concat();
            // An import such as `use bytes::bytes;` must not be followed into itself.
            let import = self.0[&module].imports.get(step).filter(|it| it[0] != *step);
            match (step.as_str(), import) {
                ("crate", _) => module.clear(),
                ("super", _) => drop(module.pop()),
                ("self", _) => {}
                _ if self.0.contains_key(&child) => module = child,
                (_, Some(import)) => {
                    return self.resolve(&module, &[import, &path[index + 1..]].concat());
                }
                _ if index == 0 => return Err(step.clone()),
                _ => break,
            }
        }
        Ok(module)
    }

    fn uses(&self, module: &Module) -> BTreeSet<Result<Module, String>> {
        self.0[module].paths.iter().map(|path| self.resolve(module, path)).collect()
    }

    /// A file may use what the `mod.rs` of a folder above it defines, since that is how a type's
    /// methods are spread over files. Every other use counts towards a circle.
    fn in_circles(&self) -> BTreeSet<&Module> {
        let counted = |module: &Module| -> Vec<Module> {
            self.uses(module).into_iter().flatten().filter(|it| !module.starts_with(it)).collect()
        };
        let uses: BTreeMap<_, _> = self.0.keys().map(|module| (module, counted(module))).collect();
        let reaches_itself = |start: &&Module| {
            let (mut seen, mut next) = (BTreeSet::new(), Vec::from_iter(&uses[start]));
            while let Some(module) = next.pop() {
                if seen.insert(module) {
                    next.extend(&uses[module]);
                }
            }
            seen.contains(start)
        };
        self.0.keys().filter(reaches_itself).collect()
    }

    fn faults(&self) -> Vec<String> {
        let rank = |module: &Module| LAYERS.iter().position(|layer| *layer == module[0]);
        let mut faults = Vec::new();
        for module in self.0.keys().filter(|module| !module.is_empty()) {
            let name = module.join("::");
            if rank(module).is_none() {
                faults.push(format!("{name} is in no layer"));
            }
            let may_know_wire = WIRED.iter().any(|start| name.starts_with(start));
            for used in self.uses(module) {
                let used = match used {
                    Ok(used) if used.is_empty() => continue,
                    Ok(used) if rank(&used) > rank(module) => {
                        faults.push(format!("{name} uses {}, from a later layer", used.join("::")));
                        continue;
                    }
                    Ok(used) => used[0].clone(),
                    Err(outside) => outside,
                };
                if !may_know_wire && WIRE.contains(&&*used) {
                    faults.push(format!("{name} uses {used}, but must know no wire"));
                }
            }
        }
        let circles = self.in_circles().into_iter();
        faults.extend(circles.map(|module| format!("{} is in a circle", module.join("::"))));
        faults
    }
}

/// Adds the path and text of each Rust file that is neither a test nor the binary's.
fn read(root: &Path, folder: &Path, files: &mut Vec<(String, String)>) {
    for entry in folder.read_dir().unwrap() {
        let path = entry.unwrap().path();
        let relative = path.strip_prefix(root).unwrap().to_str().unwrap().to_owned();
        if path.file_stem().unwrap() == "tests" || relative == "main.rs" {
            continue;
        } else if path.is_dir() {
            read(root, &path, files);
        } else if relative.ends_with(".rs") {
            files.push((relative, std::fs::read_to_string(path).unwrap()));
        }
    }
}

#[test]
fn the_source_keeps_to_its_layers() {
    let (root, mut files) = (Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), Vec::new());
    read(&root, &root, &mut files);
    let tree = Tree::parse(files.iter().map(|(path, text)| (&**path, &**text)));
    assert!(LAYERS.iter().all(|layer| tree.0.contains_key(&vec![layer.to_string()])));
    let faults = tree.faults();
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn each_kind_of_fault_is_found_however_it_is_written() {
    let tree = Tree::parse([
        ("lib.rs", "pub use server::Server;"),
        ("loose.rs", ""),
        ("server/mod.rs", "use tonic::Status; pub struct Server;"),
        ("service/mod.rs", r#"fn f() { println!("{}", h2::Reason::CANCEL) }"#),
        ("service/forward.rs", "use tonic::Status;"),
        ("store/mod.rs", "use c::C; pub(crate) use b::B as Renamed; struct Store;"),
        ("store/a.rs", "use super::{Renamed, Store};"),
        ("store/b.rs", "use crate::store; fn f() { store::a::f() }"),
        ("store/c.rs", "use super::Store; use crate::Server; mod tests { use tonic::Status; }"),
    ]);
    let expected = [
        "loose is in no layer",
        "service uses h2, but must know no wire",
        "store::c uses server, from a later layer",
        "store::a is in a circle",
        "store::b is in a circle",
    ];
    assert_eq!(tree.faults(), expected);
}

#[test]
fn the_guides_to_the_code_name_only_files_that_exist() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    for guide in ["docs/architecture.md", "CONTRIBUTING.md"] {
        let text = std::fs::read_to_string(root.join(guide)).unwrap();
        let is_path = |it: &&str| ["src/", "tests/"].iter().any(|start| it.starts_with(start));
        let paths: Vec<_> = text.split('`').filter(is_path).collect();
        assert!(paths.len() > 10, "{guide} names {paths:?}");
        for path in paths {
            assert!(root.join(path).exists(), "{guide} names {path}");
        }
    }
}
