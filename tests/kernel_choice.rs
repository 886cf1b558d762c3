//! Forcing a kernel. The choice lasts for the process, so this test has one to itself.

use bloomgate::bloom::{Error, Kernel};

#[test]
fn a_kernel_is_selected_once_and_by_a_name_that_this_cpu_has() {
    let names: Vec<_> = Kernel::available().into_iter().map(Kernel::name).collect();
    let foreign = if names.contains(&"neon") { "avx2" } else { "neon" };
    for name in [foreign, "", "Scalar"] {
        assert_eq!(
            Kernel::select(name).unwrap_err().to_string(),
            format!("there is no kernel {name:?} for this CPU; choose from {}", names.join(", ")),
        );
    }

    assert_eq!(Kernel::select("scalar").map(Kernel::name), Ok("scalar"));
    assert_eq!(Kernel::active().name(), "scalar");
    for name in names {
        let expected = if name == "scalar" { Ok(name) } else { Err(Error::KernelInUse("scalar")) };
        assert_eq!(Kernel::select(name).map(Kernel::name), expected);
    }
}
