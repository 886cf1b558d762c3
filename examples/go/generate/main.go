// Generate compiles filter.proto into the package feed/bloomgate. It stands in for protoc, so that
// the example needs only Go. A project that has protoc or buf can use that, with the same options.
package main

import (
	"bytes"
	"context"
	"log"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/bufbuild/protocompile"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/pluginpb"
)

const (
	protos  = "../../proto"
	source  = "bloomgate/v1/filter.proto"
	options = "module=feed,M" + source + "=feed/bloomgate"
)

func main() {
	compiler := protocompile.Compiler{
		Resolver:       protocompile.WithStandardImports(&protocompile.SourceResolver{ImportPaths: []string{protos}}),
		SourceInfoMode: protocompile.SourceInfoStandard,
	}
	files, err := compiler.Compile(context.Background(), source)
	check(err)
	request := &pluginpb.CodeGeneratorRequest{FileToGenerate: []string{source}, Parameter: proto.String(options)}
	add(request, files[0])
	input, err := proto.Marshal(request)
	check(err)

	for _, plugin := range []string{"protoc-gen-go", "protoc-gen-go-grpc"} {
		command := exec.Command("go", "tool", plugin)
		command.Stdin, command.Stderr = bytes.NewReader(input), os.Stderr
		output, err := command.Output()
		check(err)
		var response pluginpb.CodeGeneratorResponse
		check(proto.Unmarshal(output, &response))
		if response.Error != nil {
			log.Fatalf("%s: %s", plugin, response.GetError())
		}
		for _, file := range response.File {
			check(os.MkdirAll(filepath.Dir(file.GetName()), 0o777))
			check(os.WriteFile(file.GetName(), []byte(file.GetContent()), 0o666))
		}
	}
}

// add lists a file after its imports, as plugins require.
func add(request *pluginpb.CodeGeneratorRequest, file protoreflect.FileDescriptor) {
	for i := range file.Imports().Len() {
		add(request, file.Imports().Get(i))
	}
	request.ProtoFile = append(request.ProtoFile, protodesc.ToFileDescriptorProto(file))
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
