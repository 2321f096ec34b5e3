// optimize [--strict] HOST:PORT INPUT OUTPUT.gds [MODEL [LAYER [CELL]]]
// HALOLITH_TOKEN and HALOLITH_TLS_CA are used where set. With --strict, a mask that does not pass gives status 3.
#include <grpcpp/grpcpp.h>

#include <algorithm>
#include <cstdlib>
#include <filesystem>
#include <fstream>
#include <iostream>
#include <iterator>
#include <stdexcept>
#include <string>
#include <vector>

#include "halolith/v1/tiling.grpc.pb.h"

namespace {

namespace pb = halolith::v1;
using Tiler = pb::TilingService::Stub;

constexpr std::size_t kChunkBytes = 1 << 20;

// The context of one call, with the token.
struct Call : grpc::ClientContext {
  Call() {
    if (const char* token = std::getenv("HALOLITH_TOKEN")) AddMetadata("authorization", std::string("Bearer ") + token);
  }
};

void Check(const grpc::Status& status) {
  if (!status.ok()) throw std::runtime_error(status.error_message());
}

std::ifstream Open(const std::string& path) {
  std::ifstream file(path, std::ios::binary);
  if (!file) throw std::runtime_error("cannot read " + path);
  return file;
}

std::shared_ptr<grpc::ChannelCredentials> Credentials() {
  const char* authority = std::getenv("HALOLITH_TLS_CA");
  if (!authority) return grpc::InsecureChannelCredentials();
  std::ifstream file = Open(authority);
  grpc::SslCredentialsOptions options;
  options.pem_root_certs.assign(std::istreambuf_iterator<char>(file), {});
  return grpc::SslCredentials(options);
}

std::string Upload(Tiler& tiler, const std::string& path) {
  std::ifstream file = Open(path);
  Call call;
  pb::UploadLayoutResponse response;
  auto writer = tiler.UploadLayout(&call, &response);
  std::vector<char> chunk(kChunkBytes);
  while (file.read(chunk.data(), chunk.size()).gcount() > 0) {
    pb::UploadLayoutRequest request;
    request.set_data(chunk.data(), file.gcount());
    if (!writer->Write(request)) break;  // Finish says why
  }
  writer->WritesDone();
  Check(writer->Finish());
  return response.layout_id();
}

pb::Job Run(Tiler& tiler, const pb::StartJobRequest& request) {
  Call start, watch;
  pb::StartJobResponse started;
  Check(tiler.StartJob(&start, request, &started));

  pb::WatchJobRequest named;
  named.set_job_id(started.job().job_id());
  auto reader = tiler.WatchJob(&watch, named);
  pb::Job job;
  for (pb::WatchJobResponse state; reader->Read(&state);) {
    job = state.job();
    std::cerr << "tiles " << job.tiles_solved() + job.tiles_reused() + job.tiles_empty() << '/' << job.tiles_total() << '\n';
  }
  Check(reader->Finish());
  if (job.state() != pb::JOB_STATE_SUCCEEDED) {
    throw std::runtime_error(pb::JobState_Name(job.state()) + ": " + job.error().message());
  }
  return job;
}

void Download(Tiler& tiler, const pb::Job& job, const std::string& path) {
  Call call;
  pb::DownloadMaskRequest request;
  request.set_job_id(job.job_id());
  auto reader = tiler.DownloadMask(&call, request);
  const std::string partial = path + ".partial";
  std::ofstream file(partial, std::ios::binary);
  for (pb::DownloadMaskResponse chunk; reader->Read(&chunk);) file << chunk.data();
  file.close();
  const grpc::Status status = reader->Finish();
  if (!status.ok() || !file || std::filesystem::file_size(partial) != job.mask().size_bytes()) {
    std::filesystem::remove(partial);
    Check(status);
    throw std::runtime_error("cannot write all of " + path);
  }
  std::filesystem::rename(partial, path);
}

// A job succeeds once it has a mask. Whether that mask works is another matter.
bool Judge(const pb::Job& job) {
  const pb::Metrics& found = job.verification();
  if (found.passed()) {
    std::cout << found.headline() << '\n';
  } else if (!found.headline().empty()) {
    std::cerr << "warning: " << found.headline() << '\n';
  } else {
    const std::string& reason = job.unverified_reason();
    std::cerr << "warning: NOT VERIFIED: " << (reason.empty() ? "the server gave no verdict" : reason) << '\n';
  }
  return found.passed();
}

}  // namespace

int main(int argc, char** argv) {
  std::vector<std::string> words(argv + 1, argv + argc);
  const auto flags = std::remove(words.begin(), words.end(), "--strict");
  const bool strict = flags != words.end();
  words.erase(flags, words.end());
  if (words.size() < 3) {
    std::cerr << "usage: optimize [--strict] HOST:PORT INPUT OUTPUT.gds [MODEL [LAYER [CELL]]]\n";
    return 2;
  }
  try {
    auto tiler = pb::TilingService::NewStub(grpc::CreateChannel(words[0], Credentials()));
    pb::StartJobRequest request;
    pb::JobSpec& spec = *request.mutable_spec();
    spec.mutable_layout()->set_layout_id(Upload(*tiler, words[1]));
    if (words.size() > 3) spec.mutable_model()->set_name(words[3]);
    if (words.size() > 4) spec.mutable_layout()->set_layer(words[4]);
    if (words.size() > 5) spec.mutable_layout()->set_cell(words[5]);
    const pb::Job job = Run(*tiler, request);
    Download(*tiler, job, words[2]);
    std::cout << "wrote " << words[2] << ": " << job.mask().polygons() << " polygons\n";
    if (!Judge(job) && strict) return 3;
  } catch (const std::exception& error) {
    std::cerr << "error: " << error.what() << '\n';
    return 1;
  }
}
