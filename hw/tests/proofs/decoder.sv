// Whatever the command word, a request that is Ok lies inside the array, or in a cluster inside one
// region's addresses, names its last block truly, and fits its channel's buffer. Only channel 0 can change the table or drain the device.

reg was_taken = 0, was_stalled = 0;
reg [36:0] capacity_then;
reg was_clustered;
reg [64:0] owner;
reg [159:0] shown;
wire [159:0] request = {request_address, request_last_block, request_window, request_length,
    request_channel, request_slice, request_tag, request_action, request_status};
always @(posedge clock) begin
    was_taken <= dispatch_valid && dispatch_ready;
    was_clustered <= clustered;
    was_stalled <= request_valid && !request_ready;
    {capacity_then, owner, shown} <= {capacity, dispatch_window, dispatch_channel, dispatch_tag, tag, request};
end

wire [40:0] last_byte = request_address + request_length - 1;
wire names_the_array = request_action == `Action_Read || request_action == `Action_Write || request_action == `Action_Zero;
wire uses_the_buffer = request_action == `Action_Read || request_action == `Action_Write || request_action == `Action_UpdateTable;

always @* if (request_valid) begin
    if (!was_taken) assert (was_stalled && request == shown);
    else begin
        assert ({request_window, request_channel, request_slice, request_tag} == owner);
        assert (request_length != 0 && request_role == `Role_Local);
        if (request_status == `Status_Ok) begin
            assert (request_last_block >= request_address / `BLOCK_BYTES);
            if (names_the_array) assert (was_clustered ? last_byte[40:36] == request_address[39:36] : last_byte < capacity_then);
            if (names_the_array) assert (request_last_block == last_byte / `BLOCK_BYTES);
            if (uses_the_buffer) assert (request_slice * `SLICE_BYTES + request_length <= `BUFFER_BYTES);
            if (!names_the_array) assert (request_action == `Action_Barrier || request_channel == 0);
        end
    end
end
