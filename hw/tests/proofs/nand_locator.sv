// Whatever a request holds, its command names a block, a page and sectors that exist, and they are those at
// the request's first address. A block's addresses are whole units of permission, so the protection proof then
// keeps a channel inside its own blocks. An erase comes only from the states' regions, which have rights of
// their own, and only the driver's channel assigns a block.
//
// It is proved for one geometry, in which no count is a power of two that need not be.

localparam CHANNELS = 3, DIES = 3, BLOCKS = 6, PAGES = 5, DATA_WORDS = 64, SPARE_WORDS = 3, STORED_WORDS = 71;
localparam PAGE_SHIFT = 11, BLOCK_SHIFT = 14, DIE_SHIFT = 34;

reg [2:0] age = 0;
reg [39:0] address;
reg [20:0] length;
reg [2:0] action;
reg [9:0] channel;
always @(posedge clock) begin
    age <= age + (age != 7);
    if (request_valid && request_ready)
        {address, length, action, channel} <= {request_region, request_line[22:0], request_column, request_length, request_action, request_channel};
end

wire is_state = address[39];
wire [1:0] die = address[35:DIE_SHIFT];
wire [19:0] block = address[DIE_SHIFT-1:BLOCK_SHIFT];
wire [2:0] page = is_state ? 0 : address[BLOCK_SHIFT-1:PAGE_SHIFT];
wire [10:0] column = address[PAGE_SHIFT-1:0];
wire [2:0] operation = located_command_operation;

always @* begin
    assume (reset == (age < 6) && controllers == CHANNELS && geometry_dies == DIES && geometry_blocks == BLOCKS);
    assume (geometry_pages == PAGES && geometry_data_words == DATA_WORDS && geometry_spare_words == SPARE_WORDS);
    // The decoder and the scheduler let nothing else through.
    assume (request_length != 0 && request_length <= `BUFFER_BYTES && request_action <= `Action_Zero);

    if (age == 7 && located_valid && located_status == `Status_Ok) begin
        assert (address[38:36] < CHANNELS && die < DIES && block < BLOCKS && page < PAGES);
        assert (located_range_controller == address[38:36] && located_command_die == die);
        assert (located_command_state_at == die * BLOCKS + block[2:0]);
        assert (located_command_seal_at == DIES * BLOCKS + (located_command_state_at[4:0] * PAGES + page) * STORED_WORDS);
        assert (!located_command_has_moved && located_range_is_write == (action == `Action_Write));
        case (operation)
            `FlashOperation_Read: assert (!is_state && action == `Action_Read);
            `FlashOperation_Program: assert (!is_state && action == `Action_Write && column == 0
                && length == 16 * (DATA_WORDS + (located_command_has_spare ? SPARE_WORDS : 0)));
            `FlashOperation_State: assert (is_state && action == `Action_Read && column + length <= 16);
            `FlashOperation_Erase: assert (is_state && action == `Action_Zero);
            default: assert (operation == `FlashOperation_Assign && channel == 0);
        endcase
        // The bytes that are moved lie in the sectors that are loaded, so none is an earlier command's.
        if (operation != `FlashOperation_Erase && operation != `FlashOperation_Assign) begin
            assert (located_range_column == column && located_range_length == length);
            assert (column + length <= 16 * (DATA_WORDS + SPARE_WORDS));
            assert (located_command_first_sector == column / 512 && located_command_last_sector == (column + length - 1) / 512);
            assert (is_state || located_command_page == page);
        end
    end
end
