// The C interface to `Model`. src/verilated.rs in moneta-sim is its only user.
#define MONETA_WAVES 0
#include "model.h"

extern "C" {

const Port* moneta_model_ports(const Model* model, size_t* count) {
    *count = model->ports.size();
    return model->ports.data();
}

void moneta_model_eval(Model* model) { model->eval(); }
bool moneta_model_record(Model* model, const char* path) { return model->record(path); }
void moneta_model_dump(Model* model, uint64_t time) { model->dump(time); }
void moneta_model_delete(Model* model) { delete model; }
}
