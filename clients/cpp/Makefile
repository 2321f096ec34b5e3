# On Debian: apt-get install g++ pkg-config libgrpc++-dev libprotobuf-dev protobuf-compiler protobuf-compiler-grpc
PROTOS := ../../protos
NAMES := $(patsubst $(PROTOS)/%.proto,build/%,$(wildcard $(PROTOS)/halolith/v1/*.proto))
CXXFLAGS += -std=c++17 -Ibuild $(shell pkg-config --cflags grpc++ protobuf)

build/optimize: build/optimize.o $(NAMES:=.pb.o) build/halolith/v1/tiling.grpc.pb.o
	$(CXX) -o $@ $^ $(shell pkg-config --libs grpc++ protobuf)

build/optimize.o: optimize.cc build/generated
	$(CXX) $(CXXFLAGS) -Wall -c -o $@ $<

build/%.pb.o: build/generated
	$(CXX) $(CXXFLAGS) -c -o $@ $(@:.o=.cc)

build/generated: $(wildcard $(PROTOS)/halolith/v1/*.proto)
	mkdir -p build
	protoc -I$(PROTOS) --cpp_out=build --grpc_out=build --plugin=protoc-gen-grpc=$$(command -v grpc_cpp_plugin) $^
	touch $@
