//! Generates the gRPC code. The protos are compiled by protox, so no `protoc` is needed.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    #[cfg(feature = "client")]
    {
        let mut compiler = protox::Compiler::new(["proto"])?;
        compiler.include_imports(true).include_source_info(true);
        compiler.open_files(["bloomgate/v1/filter.proto", "bloomgate/v1/admin.proto"])?;

        // For reflection; `compile_fds` does not write it.
        let out_dir = std::path::PathBuf::from(std::env::var("OUT_DIR")?);
        std::fs::write(out_dir.join("descriptors.bin"), compiler.encode_file_descriptor_set())?;

        tonic_prost_build::configure()
            .build_server(cfg!(feature = "server"))
            .bytes(".bloomgate.v1.ExportFilterResponse.chunk")
            .bytes(".bloomgate.v1.RestoreFilterRequest.chunk")
            .bytes(".bloomgate.v1.LayerPart.chunk")
            .codec_path("crate::proto::Codec")
            .compile_fds(compiler.file_descriptor_set())?;
    }
    Ok(())
}
