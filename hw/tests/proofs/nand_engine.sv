// Whatever the media holds, the engine touches only its command's block state and seal. It loads a page only
// below the write pointer and under a current seal, and stores one only at the write pointer of a good, erased
// block. A state that it writes with a new owner has no pages, and only an `Assign` writes one.

reg is_serving = 0, was_reset = 0, has_state = 0, is_sealed = 0;
reg [127:0] state;
reg [127:0] command_then;
wire [127:0] command = {command_seal_at, command_state_at, command_page, command_operation};
wire [11:0] pointer = state[`WRITE_POINTER];
always @(posedge clock) begin
    was_reset <= 1;
    command_then <= command;
    if (serve_valid) {is_serving, has_state, is_sealed} <= 3'b100;
    if (served_valid) is_serving <= 0;
    if (response_valid && !has_state) {has_state, state} <= {1'b1, response_data};
    if (response_valid && has_state) is_sealed <= response_data == {1'b1, state[`ERASES]};
end

// The port answers only a read that it owes.
reg owes = 0;
always @(posedge clock) owes <= was_reset && (request_valid && request_ready && request_operation == `PortOperation_Read || owes && !response_valid);

(* hierconn *) wire [3:0] \dut.core.state$q ;
(* hierconn *) wire [59:0] \dut.core.block$q ;
wire [3:0] step = \dut.core.state$q ;
wire [59:0] block = \dut.core.block$q ;

wire is_read = command_operation == `FlashOperation_Read || command_operation == `FlashOperation_State;
wire is_program = command_operation == `FlashOperation_Program;
wire may_load = command_page < pointer && !state[`ERASING];
wire may_store = is_program && command_page == pointer && !state[`BAD] && !state[`ERASING];
wire keeps_owner = block[`OWNER] == state[`OWNER];
wire writes_state = request_valid && request_operation == `PortOperation_Write && request_address == command_state_at;
always @* begin
    assume (reset == !was_reset && command_seal_at > command_state_at && command_operation <= `FlashOperation_Assign);
    assume (owes || !response_valid);
    if (is_serving || reset) assume (!serve_valid);
    if (is_serving) assume (command == command_then);

    if (was_reset) begin
        if (request_valid) assert (request_address == command_state_at || request_address == command_seal_at);
        if (start_load && !source_is_filled) assert (may_load && is_sealed);
        if (start_store) assert (may_store);
        if (writes_state) assert (!is_read);
        if (writes_state && request_data[`OWNER] != state[`OWNER])
            assert (command_operation == `FlashOperation_Assign && request_data[`WRITE_POINTER] == 0);

        // The induction needs these too.
        assert (is_serving == (step != `Serving_Idle));
        assert (owes == (step == `Serving_AwaitState || step == `Serving_AwaitSeal));
        if (is_serving) assert (has_state == (step != `Serving_AskState && step != `Serving_AwaitState));
        case (step)
            `Serving_Judge: assert (block == state[59:0]);
            `Serving_AskSeal, `Serving_AwaitSeal: assert (block == state[59:0] && is_read && may_load);
            `Serving_Load, `Serving_Loading: assert (is_read);
            `Serving_AskMove, `Serving_Moving: assert (is_read || may_store && keeps_owner);
            `Serving_Unseal: assert (may_store && keeps_owner);
            `Serving_Draw: assert (!is_read && keeps_owner && (is_ending || may_store));
            `Serving_Save: assert (!is_program || keeps_owner && (is_ending || may_store));
        endcase
    end
end
